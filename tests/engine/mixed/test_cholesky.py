from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgError

import glmrate as gr
from glmrate.engine.mixed.cholesky import Elimination, SparseFactorised

rng = np.random.default_rng(0)
fine, chain = rng.integers(900, size=2500), rng.integers(400, size=3000)
LAYOUTS = {
    "one factor": [fine],
    "large and small": [fine, rng.integers(7, size=2500)],
    "crossed": [fine, rng.integers(150, size=2500)],
    "nested": [fine // 9, fine // 3, fine],
    "nested and crossed": [fine, fine // 3, rng.integers(5, size=2500)],
    "neighbours": [chain, chain + rng.integers(3, size=3000)],
}


def pattern_of(factors):
    starts = np.cumsum([0] + [codes.max() + 1 for codes in factors])
    columns = [codes + start for codes, start in zip(factors, starts, strict=False)]
    pairs = [np.column_stack(pair) for pair in combinations(columns, 2)]
    return starts[-1], columns, *np.unique(np.vstack([np.zeros((0, 2), int), *pairs]), axis=0).T


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_agrees_with_dense_algebra(layout):
    size, columns, first, second = pattern_of(LAYOUTS[layout])
    rng, n = np.random.default_rng(1), len(columns[0])
    Z = np.zeros((n, size))
    for column in columns:  # zeros too, which leave entries of the pattern empty
        Z[np.arange(n), column] = rng.integers(-1, 3, n)
    matrix = Z.T @ Z + np.diag(rng.uniform(0.5, 2, size))
    entries = np.append(matrix.diagonal(), matrix[first, second])
    found, inverse = (
        SparseFactorised(Elimination(size, first, second), entries),
        np.linalg.inv(matrix),
    )
    right = rng.normal(size=(size, 3))
    assert_allclose(found.log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(found.solve(right), inverse @ right, atol=1e-11)
    assert_allclose(found.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-11)
    expected = np.append(inverse.diagonal(), inverse[first, second])
    assert_allclose(found.inverse(), expected, atol=1e-12)


def test_large_nested_factors_leave_nothing_dense():
    codes = np.arange(90_000)
    size, _, first, second = pattern_of([codes // 6, codes // 3, codes])
    assert len(Elimination(size, first, second).stages[-1].rest) == 0


def test_a_matrix_that_is_not_positive_definite_is_refused():
    order = Elimination(2, np.array([0]), np.array([1]))
    for entries in ([1.0, 1.0, 2.0], [-1.0, 1.0, 0.0]):
        with pytest.raises(LinAlgError):
            SparseFactorised(order, np.array(entries))


def test_a_remainder_too_large_to_hold_is_refused(monkeypatch):
    monkeypatch.setattr("glmrate.engine.mixed.cholesky.MAX_DENSE_PARAMETERS", 50)
    size, _, first, second = pattern_of(LAYOUTS["crossed"])
    with pytest.raises(gr.DataError, match="cross so freely"):
        Elimination(size, first, second)
