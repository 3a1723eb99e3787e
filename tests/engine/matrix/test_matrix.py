"""The coded matrix and its factorisation, against the same matrix written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmrate.data.table import as_table
from glmrate.design.build import learn_design
from glmrate.design.formula.parser import Formula
from glmrate.engine.matrix import coded as matrix_module
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Factorised

N = 6000
FORMULAS = [
    "a + b + x",
    "x + z + I(x * z) + I(x**2) + I(z**2) + a",
    "a * b + a:x + b:z + bs(age, df=4)",
    "x + z - 1",
    "a + big + x + b:z",
    "big + other + a",
    "big:x + a + z",
    "big - 1",
    "x + z + I(x * z) + I(x**2) + I(z**2) + log(z + 9) + I(x**3) + b",
]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(2)
    labels = {"a": 3, "b": 5, "big": 700, "other": 400}
    columns = {name: rng.permutation(N) % size for name, size in labels.items()}
    frame = pd.DataFrame(columns).astype("category")
    return as_table(
        frame.assign(x=rng.random(N), z=rng.normal(3, 1, N), age=rng.integers(50, size=N))
    )


@pytest.mark.parametrize(("dense_border", "compiled"), [(True, True), (False, False)])
@pytest.mark.parametrize("formula", FORMULAS)
def test_products_solves_and_covariances(table, formula, dense_border, compiled, monkeypatch):
    monkeypatch.setattr(matrix_module, "COMPILED_FROM", 0 if compiled else N + 1)
    if not dense_border:
        monkeypatch.setattr(matrix_module, "_DENSE_BORDER", 0)
    design, encoded = learn_design(Formula(formula).expand(table.names, []), table, np.ones(N))
    matrix = CodedMatrix(list(design.pieces(encoded)), N)
    x = design.model_matrix(encoded, slice(None)).toarray() - matrix.centres
    rng, everything = np.random.default_rng(0), slice(0, N)
    coef, score, weight = rng.normal(size=design.width), rng.normal(size=N), rng.uniform(1, 2, N)

    eta = np.zeros(N)
    matrix.add_effects(eta, matrix.effects(coef), everything)
    assert_allclose(eta, x @ coef, atol=1e-10)

    def sums(weight):
        totals = np.zeros(matrix.n_sums)
        for rows in (slice(0, 1000), slice(1000, N)):
            matrix.add_rows(totals, rows, score[rows], weight[rows])
        return matrix.assemble(totals)

    monkeypatch.setattr(matrix_module, "_PAIR_ROWS", N // 2)
    (right, gram), meat = sums(weight), matrix.gram(score**2)
    active = np.arange(design.width) % 7 != 3
    x, factorised = x[:, active], Factorised(gram, active)
    inverse = np.linalg.inv(x.T @ (x * weight[:, None]))
    assert_allclose(factorised.solve(right)[active], inverse @ (x.T @ score), atol=1e-7)
    assert not factorised.solve(right)[~active].any()
    kept = np.ix_(active, active)
    assert_allclose(factorised.covariance().dense()[kept], inverse, atol=1e-7)
    sandwich = inverse @ (x.T @ (x * score[:, None] ** 2)) @ inverse
    assert_allclose(factorised.covariance(meat).dense()[kept], sandwich, atol=1e-7)
