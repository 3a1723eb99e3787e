import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.design.formula.random import lift_random_terms


@pytest.mark.parametrize(
    ("formula", "intercept", "fixed", "random"),
    [
        ("y ~ (1 | g)", True, [], ["g"]),
        ("(1|a/b) + x", True, ["x"], ["a", "a:b"]),
        ("y ~ (1 | a/b/c)", True, [], ["a", "a:b", "a:b:c"]),
        ("y ~ x + (1 | a:b) + (1 | C(h))", True, ["x"], ["a:b", "h"]),
        ("y ~ (0 + x | g) + x", True, ["x"], ["x | g"]),
        ("y ~ (0 + x + z | g)", True, [], ["x | g", "z | g"]),
        ("y ~ (x - 1 | g)", True, [], ["x | g"]),
        ("y ~ 0 + x + (1 | g)", False, ["x"], ["g"]),
        ("y ~ x + (1 | g) - 1", False, ["x"], ["g"]),
        ("y ~ (log(x) + z || g)", True, [], ["g", "log(x) | g", "z | g"]),
        ("y ~ (0 + I(x > 1) | class)", True, [], ["I(x > 1) | class"]),
        ('y ~ I(a | b) + Q("c|d") + (1 | Q("e (|)"))', True, ["I(a | b)", "c|d"], ["e (|)"]),
        ("y ~ I((a > 1) | (b > 1))\n + (1 | g)", True, ["I((a > 1) | (b > 1))"], ["g"]),
    ],
)
def test_random_terms_are_lifted_out(formula, intercept, fixed, random):
    rest, specs = lift_random_terms(formula)
    terms = rest.expand([], [])
    assert (terms.intercept, [v.name for v in terms.variables]) == (intercept, fixed)
    assert [spec.name for spec in specs] == random


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + 1 | g", "brackets"),
        ("I(x > 1) + 1 | g", "brackets"),
        ("x * (1 | g)", "on its own"),
        ("x - (1 | g)", "on its own"),
        ("(1 | g):x", "on its own"),
        ("(1 | )", "Cannot read"),
        ("(0 | g)", "no effect"),
        ("(1 | band(x, 3))", "must be columns"),
        ("(0 + C(f) | g)", "must be a number"),
        ("(1 | a/b) + (1 | a)", "'a' twice"),
        ("(1 | a:b) + (1 | b:a)", "twice"),
        ("(1 | open('f'))", "not a function"),
    ],
)
def test_a_term_that_cannot_be_meant_is_refused(right, message):
    with pytest.raises(gr.FormulaError, match=message):
        lift_random_terms(f"y ~ {right}")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    a, b = rng.integers(1, 7, size=600), rng.choice(list("pqrs"), 600)
    y = rng.poisson(np.exp(rng.normal(0, 0.5, 7)[a] + 0.6 * (b == "p") * (a % 2)))
    return pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=600), "y": y})


@pytest.mark.parametrize("term", ["(1 | a)", "(1 | a/b)", "(0 + x | a)", "(x || a)"])
def test_a_plain_glm_points_to_the_glmm(rows, term):
    with pytest.raises(gr.FormulaError, match="random effect.*gr.GLMM"):
        gr.PoissonGLM(f"y ~ x + {term}").fit(rows)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | one)", "'one' has one level, 'all'"),
        ("b + (1 | b)", "b is both a fixed term and a random intercept"),
        ("C(a) + (1 | a/b)", "both a fixed term"),
        ("x:b + (0 + x | b)", "both a fixed term and a random slope"),
        ("(1 | a) + (1 | copy)", "same 6 groups"),
        ("(0 + b | a)", "needs numbers"),
        ("(0 + I(0 * x) | a)", "always 0"),
        ("(1 | y)", "uses the response"),
        ("(1 | bb)", "no column 'bb'.*Did you mean 'b'"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(rows, right, message):
    with pytest.raises((gr.DataError, gr.FormulaError), match=message):
        gr.GLMM(f"y ~ {right}").fit(rows.assign(one="all", copy=-rows.a))


@pytest.mark.parametrize(
    "right",
    ["a + (1 | a)", "band(a, [3]) + (1 | a)", "b + (1 | a:b)", "fixed(b, {'p': 2}) + (1 | a)"],
)
def test_a_coarser_fixed_term_may_share_the_column(rows, right):
    assert gr.GLMM(f"y ~ {right}").fit(rows).converged_


def test_a_dot_leaves_out_the_groups(rows):
    assert list(gr.GLMM("y ~ . + (1 | a/b)").fit(rows).coef_table().term) == ["Intercept", "x"]


def test_groups_match_by_value(rows):
    model = gr.GLMM("y ~ (1 | a/b)").fit(rows)
    for a in (rows.a.astype(float), rows.a.map("{:02}".format), rows.a.astype("category")):
        assert_allclose(model.predict(rows.assign(a=a)), model.predict(rows), rtol=1e-14)
    assert list(model.random_effects().level[[0, 6]]) == [1, "1:p"]


def test_a_missing_group_is_refused_or_is_a_group(rows):
    gaps = rows.assign(b=rows.b.mask(rows.b == "p"))
    with pytest.raises(gr.DataError, match="'b' has missing values"):
        gr.GLMM("y ~ (1 | b)").fit(gaps)
    model = gr.GLMM("y ~ (1 | b)", missing="level")
    assert_allclose(model.fit(gaps).predict(gaps), model.fit(rows).predict(rows), rtol=1e-6)
    assert model.predict({"b": [None]}) == model.predict({"b": ["new"]})


def test_a_row_of_no_weight_teaches_no_group(rows):
    model = gr.GLMM("y ~ (1 | a)").fit(rows, sample_weight=1.0 * (rows.a != 3))
    assert list(model.random_effects().level) == [1, 2, 4, 5, 6]
