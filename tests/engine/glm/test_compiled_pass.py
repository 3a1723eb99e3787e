"""The one-call pass of the usual families, against NumPy and the matrix written out."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from glmrate.data.table import as_table
from glmrate.design.build import learn_design
from glmrate.design.formula.parser import Formula
from glmrate.engine.families.counts import Binomial, NegativeBinomial
from glmrate.engine.families.links import Log, Logit
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Gamma, Poisson, PowerFamily
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix import coded, kernels
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.gram import Factorised

FAMILIES = [Poisson(), PowerFamily(1.01), PowerFamily(1.6), Gamma()]


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setattr(coded, "COMPILED_FROM", 0)


def exponentials(x):
    out = np.empty(len(x))
    kernels.exponentials(out, np.asarray(x, dtype=float), 1.0)
    return out


@given(st.lists(st.floats(-708, 709), min_size=1, max_size=40))
def test_the_exponential_is_numpys_to_the_last_digit_or_so(x):
    assert_allclose(exponentials(x), np.exp(x), rtol=5e-16)


def test_the_exponential_at_the_ends_of_the_floats():
    x = [np.nan, np.inf, -np.inf, 1e300, -1e300, 709.78, 709.79, -720.0, -745.0, -746.0, 0.0]
    with np.errstate(over="ignore", under="ignore"):
        assert_allclose(exponentials(x), np.exp(x), rtol=5e-16, atol=5e-324)


@given(st.lists(st.floats(0, 1e300) | st.floats(0, 3), min_size=1, max_size=40))
def test_the_logarithm_is_numpys_to_the_last_digit_or_so(x):
    out = np.empty(len(x))
    kernels.logs_of_one_plus(out, np.array(x))
    assert_allclose(out, np.log1p(x), rtol=1e-15, atol=1e-320)


def problem_of(formula, family, n=5003):
    """A problem with offsets and strided arrays, its matrix written out, and coefficients."""
    rng = np.random.default_rng(4)
    levels = {"a": 3, "b": 5, "big": 400}
    frame = pd.DataFrame({name: rng.permutation(n) % k for name, k in levels.items()})
    table = as_table(frame.astype("category").assign(x=rng.random(n), z=rng.normal(3, 1, n)))
    design, encoded = learn_design(Formula(formula).expand(table.names, []), table, np.ones(n))
    matrix = CodedMatrix(list(design.pieces(encoded)), n)
    y, weight, offset = rng.uniform(0.1, 2, (n, 3)).T
    rows = Observations(y if family.power == 2 else y * (rng.random(n) < 0.3), weight, offset)
    written = design.model_matrix(encoded, slice(10_000)).toarray() - matrix.centres
    return Problem(matrix, rows, family, Log()), written, rng.normal(0, 0.3, design.width)


@pytest.mark.parametrize("with_offset", [False, True])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: str(family.power))
@pytest.mark.parametrize("formula", ["a", "a + b + x", "a * b + a:x + z + I(z**2)", "big + a + x"])
def test_a_pass_gives_the_textbook_sums(formula, family, with_offset):
    problem, x, coef = problem_of(formula, family)
    if not with_offset:
        problem = replace(problem, rows=replace(problem.rows, offset=None))
    assert problem.is_compiled
    rows, p = problem.rows, family.power
    eta = x @ coef + (rows.offset if with_offset else 0)
    mu, w, y = np.exp(eta), rows.weight, rows.y
    curvatures = {
        False: w * mu ** (2 - p),
        True: w * ((2 - p) * mu ** (2 - p) + (p - 1) * y * mu ** (1 - p)),
    }
    for observed, curvature in curvatures.items():
        point = problem.evaluate(coef, observed)
        assert_allclose(
            point.loss, family.loss_derivatives(Log(), rows, eta, observed)[0], rtol=1e-13
        )
        assert_allclose(point.score, x.T @ (w * (y - mu) * mu ** (1 - p)), atol=1e-9)
        inverse = Factorised(point.gram, np.ones(len(coef), dtype=bool)).covariance().dense()
        assert_allclose(inverse, np.linalg.inv(x.T @ (x * curvature[:, None])), atol=1e-10)
    expected = [w @ ((y - mu) ** 2 / mu**p), w @ y, w @ mu, 0]
    expected += [w**2 @ (y - mu) ** 2, w @ mu**p, w**2 @ mu ** (2 * p)]
    assert_allclose(problem.survey(coef)[0][1:], expected, rtol=1e-13)


@pytest.mark.parametrize("spread", [1, 30])
@pytest.mark.parametrize("with_size", [False, True])
@pytest.mark.parametrize("family", [Binomial(), NegativeBinomial(0.7), PowerFamily(1.5)], ids=str)
def test_a_compiled_family_agrees_with_its_own_arithmetic(family, with_size, spread):
    problem, _, coef = problem_of("a + b + x", Poisson())
    rows, coef = problem.rows, coef * spread
    rows = replace(rows, y=np.minimum(rows.y, 1), size=rows.weight / 2 if with_size else None)
    fast = replace(problem, rows=rows, family=family, link=Logit() if family.is_chance else Log())
    plain = replace(fast, matrix=copy.copy(fast.matrix))
    plain.matrix.is_compiled = False
    assert fast.is_compiled
    for observed in (False, True):
        found, wanted = (own.evaluate(coef, observed) for own in (fast, plain))
        assert_allclose(found.loss, wanted.loss, rtol=1e-12)
        assert_allclose(found.score, wanted.score, rtol=1e-10)
        assert_allclose(found.gram.core, wanted.gram.core, rtol=1e-10)
    assert_allclose(fast.survey(coef)[0], plain.survey(coef)[0], rtol=1e-9)
    for own in (fast, plain):
        assert_allclose(own.slope(coef).score, wanted.score, rtol=1e-10)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: str(family.power))
def test_a_step_that_overflows_is_not_valid(family):
    problem, _, coef = problem_of("a + x", family)
    for intercept in (-1e6 if family.power > 1 else np.nan, 1e6 if family.power < 2 else np.nan):
        assert not problem.evaluate(np.append(intercept, coef[1:])).is_valid


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(coded, "_PAIR_ROWS", 70_000)
    problem, _, coef = problem_of("a + b + big + x", PowerFamily(1.5), n=400_001)
    alone, shared = problem.evaluate(coef), replace(problem, threads=3).evaluate(coef)
    assert alone.loss == shared.loss
    assert_array_equal(alone.score, shared.score)
    for part in ("diagonal", "border", "core"):
        assert_array_equal(getattr(alone.gram, part), getattr(shared.gram, part))
