"""What a formula means, against patsy's model matrix, and what it refuses."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 2500
    return pd.DataFrame(
        {
            "a": rng.choice(list("pqr"), n),
            "b": rng.choice(list("stuv"), n),
            "c": rng.random(n) < 0.4,
            "k": rng.integers(1, 5, n),
            "age": rng.integers(18, 80, n),
            "x": rng.uniform(1, 9, n),
            "z": rng.normal(size=n),
            "odd name": rng.random(n),
            "e": rng.uniform(0.1, 1, n),
            "y": rng.normal(50, 1, n),
        }
    )


def fit(right, data, **options):
    return gr.GLM(f"y ~ {right}", family="gaussian", **options).fit(data)


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "a + c + C(k) + x",
        "a * b * c",
        "a:b",
        "a:b - 1",
        "a:b:c + a",
        "a / b",
        "a / x",
        "(a + b + c) ** 2",
        "a * b - a",
        "0 + a + b",
        "x - 1",
        "x * z * a",
        "x:a + x:b",
        'Q("odd name") + C(a, Treatment("q"))',
        "np.log(x) + np.sqrt(x) + np.abs(z) + np.exp(z) + I(x**2) + I(x * z / 2)",
        "np.minimum(x, 5) + np.maximum(z, 0) + np.clip(age, 25, 60)",
        "I(x > 4) * I(a == 'p')",
        "bs(x, df=6) + bs(age, df=5)",
        "bs(x, knots=[3, 5], degree=1)",
        "cr(x, df=5) + cr(age, df=4)",
        "cr(x, df=4) - 1",
        "a * bs(x, df=4)",
        "bs(x, df=3):bs(z, df=3)",
        "a + a:cr(age, df=3)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_formula_spans_what_patsy_builds(data, right):
    matrix = np.asarray(patsy.dmatrix(right, data))
    coef, _, rank, _ = np.linalg.lstsq(matrix, data.y, rcond=1e-10)
    model = fit(right, data)
    assert_allclose(model.predict(data), matrix @ coef, rtol=1e-9)
    assert len(model.coef_table()) == rank
    assert_array_equal(model.predict(data.iloc[[9]]), model.predict(data)[[9]])


def test_base_rate_times_relativities_is_the_rate(data):
    model = gr.GammaGLM("y ~ a * b + band(age, [26, 71]) + log(x)").fit(data)
    table = model.relativities().set_index(["factor", "level"]).relativity
    assert list(table["band(age, [26, 71])"].index) == ["< 26", "[26, 71)", ">= 71"]
    rate = model.base_rate_ * table["a", "q"] * table["b", "t"] * table["a:b", "q:t"]
    rate *= table["band(age, [26, 71])", "[26, 71)"] * table["log(x)", "per unit"] ** np.log(2)
    assert_allclose(model.predict({"a": "q", "b": "t", "age": 26, "x": 2}), rate)


def test_a_spline_is_flat_beyond_its_range_and_shown_on_a_grid(data):
    model = gr.GammaGLM("y ~ bs(age, df=5)").fit(data)
    assert_array_equal(model.predict({"age": [-5, 200]}), model.predict({"age": [18, 79]}))
    table = model.relativities()
    assert_allclose(model.base_rate_ * table.relativity, model.predict({"age": list(table.level)}))
    assert table.exposure.sum() == len(data)


def test_bands_of_equal_exposure(data):
    table = fit("band(x, 10)", data, weights="e").relativities()
    assert_allclose(table.exposure, data.e.sum() / 10, atol=1)


def test_lump_and_group(data):
    data = data.assign(b=data.b.mask(data.index < 20, "rare").mask(data.index < 5, "rarer"))
    lumped = fit("lump(b, 0.01)", data).relativities()
    assert list(lumped.level) == [*"stuv", "Other"]
    assert lumped.exposure.iloc[-1] == 20
    grouped = fit('group(a, {"North": ["p", "q", "later"]})', data)
    assert_allclose(grouped.predict({"a": ["p", "later"]}), data.y[data.a != "r"].mean())


def test_fixed_relativities_are_held_while_the_rest_are_fitted(data):
    model = gr.GammaGLM('y ~ fixed(a, {"p": 1.0, "q": 1.2}) + b').fit(data)
    assert_allclose(model.relativities().relativity[:2], [1, 1.2])
    by_hand = data.assign(held=np.log(1.2) * (data.a == "q"))
    same = gr.GammaGLM("y ~ I(a == 'r') + b", offset="held").fit(by_hand)
    assert_allclose(model.predict(data), same.predict(by_hand), rtol=1e-9)


def test_a_dot_is_every_column_without_a_role(data):
    model = fit(". - k", data[["y", "a", "k", "x", "e", "z"]], weights="e", offset="z")
    assert list(model.coef_table().term.unique()) == ["Intercept", "a", "x"]
    with pytest.raises(gr.DataError, match="Did you mean 'age'"):
        fit(". - agee", data)


def test_a_linear_term_that_looks_like_a_code_is_noted(data):
    assert "C(k)" in fit("k + x", data).summary()
    assert "looks like a code" not in fit("age + x", data).summary()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a + + ", r"\^"),
        ("a + log(x", "Cannot read"),
        ("a + lgo(x)", r"(?s)Did you mean 'log'.*\n {12}\^{6}$"),
        ("x.mean()", "not a function"),
        ("x.real", "not allowed"),
        ("band(x, edges)", "cannot see your variables"),
        ("band(x, [5, 3])", "increasing"),
        ("I(x ^ 2)", r"\*\*"),
        ("(1 | a)", "random effect"),
        ("a:offset(x)", "interaction"),
        ("a + log(y)", "uses the response"),
        ("bs(x, df=2)", "df"),
    ],
)
def test_a_faulty_formula_says_what_is_wrong(data, right, message):
    with pytest.raises(gr.FormulaError, match=message):
        fit(right, data)


def test_a_formula_is_never_evaluated(data, tmp_path):
    target = tmp_path / "made"
    with pytest.raises(gr.FormulaError):
        fit(f"I(open({str(target)!r}, 'w').write('x') + x)", data)
    assert not target.exists()
    with pytest.raises(gr.DataError, match="no column 'target'"):
        fit("I(x * target)", data)


def test_an_undefined_term_names_its_rows_and_values(data):
    with pytest.raises(gr.DataError, match=r"log\(k - 1\) is infinite.*'k' is 1"):
        fit("log(k - 1)", data)


def test_an_interaction_of_coarser_bands_is_not_aliased_with_its_one_way_terms():
    book = gr.datasets.simulate_motor(20_000)
    one_way = "claims ~ band(driver_age, [26, 40, 60]) + area"
    crossed = "band(driver_age, [40]):group(area, {'in': ['D', 'E', 'F'], 'out': ['A', 'B', 'C']})"
    flag = "I((driver_age < 40) & (area in ['D', 'E', 'F']))"
    ours, same = (
        gr.PoissonGLM(f"{one_way} + {term}", exposure="exposure").fit(book)
        for term in (crossed, flag)
    )
    assert len(ours.coef_) == 3 + 5 + 1
    assert ours.predict(book) == pytest.approx(same.predict(book), rel=1e-8)
