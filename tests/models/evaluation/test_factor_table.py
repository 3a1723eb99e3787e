"""A relativity is the ratio of the model's own prices, whatever the model is made of."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import glmrate as gr

YEARS = {"exposure": "exposure"}
AGES = "band(driver_age, [26, 55, 70])"


@pytest.fixture(scope="module")
def motor():
    book = gr.datasets.simulate_motor(8_000, random_state=3)
    return book.assign(fire=book.loss * (book.index % 2), theft=book.loss * (1 - book.index % 2))


def decades(rows):
    return rows.assign(driver_age=rows.driver_age / 10)


def two_parts(severity):
    frequency = gr.PoissonGLM(f"claims ~ {AGES} + fuel", **YEARS)
    return gr.FrequencySeverity(frequency, severity=severity, claims="claims")


def perils():
    parts = {"fire": f"fire ~ {AGES} + area", "theft": "theft ~ log(driver_age) + fuel"}
    return gr.MultiPeril({name: gr.TweedieGLM(text) for name, text in parts.items()}, **YEARS)


MODELS = {
    "interaction": lambda b: gr.PoissonGLM(f"claims ~ {AGES} * fuel + area", **YEARS).fit(b),
    "two terms": lambda b: gr.PoissonGLM(f"claims ~ {AGES} + log(driver_age)", **YEARS).fit(b),
    "expression": lambda b: gr.PoissonGLM("claims ~ band(log(driver_age), 4)", **YEARS).fit(b),
    "logit": lambda b: gr.BinomialGLM(f"I(claims > 0) ~ {AGES} + area").fit(b),
    "two parts": lambda b: two_parts(gr.GammaGLM("loss ~ band(driver_age, [40])")).fit(b),
    "perils": lambda b: perils().fit(b),
    "plan": lambda b: perils().fit(b).to_plan().edit(fixed_expense=40),
    "mixed": lambda b: gr.GLMM(f"claims ~ {AGES} + (1 | region)", **YEARS).fit(b),
    "bailey": lambda b: gr.MinimumBias(f"claims ~ {AGES} + area", **YEARS).fit(b),
    "pipeline": lambda b: make_pipeline(
        FunctionTransformer(decades), gr.PoissonGLM("claims ~ driver_age * fuel", **YEARS)
    ).fit(b),
    "boosted part": lambda b: two_parts(HistGradientBoostingRegressor(max_iter=3)).fit(
        b[["driver_age", "fuel", "claims", "exposure"]].astype({"fuel": "category"}), b.loss
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_relativity_is_the_ratio_of_the_models_own_prices(name, motor):
    model = MODELS[name](motor)
    table = gr.factor_table(model, motor, "driver_age")
    totals = np.array([model.predict(motor.assign(driver_age=v)).sum() for v in table.value])
    assert np.ptp(table.relativity) > 0.05
    assert_allclose(table.relativity, totals / totals[table.level == table.attrs["base"]])
    assert table.exposure.sum() == pytest.approx(
        len(motor) if name == "logit" else motor.exposure.sum()
    )
    has_errors = name not in ("plan", "bailey", "boosted part")
    assert (table.ci_low <= table.relativity).all() if has_errors else table.ci_low.isna().all()


def test_a_plain_factor_has_the_models_base_and_intervals_and_the_books_rates(motor):
    model = gr.PoissonGLM(f"claims ~ area + {AGES}", base_levels={"area": "B"}, **YEARS).fit(motor)
    later = gr.datasets.simulate_motor(5_000, random_state=4)
    table = gr.factor_table(model, pl.from_pandas(later), "area", confidence=0.9)
    figures = ["relativity", "ci_low", "ci_high"]
    assert_allclose(
        table[figures], model.relativities(confidence=0.9).query("factor == 'area'")[figures]
    )
    sums = later.assign(expected=model.predict(later)).groupby("area", observed=True)
    sums = sums[["claims", "expected", "exposure"]].sum()
    assert_allclose(table.actual_rate, sums.claims / sums.exposure)
    assert_allclose(table.partial_residual, table.relativity * (sums.claims / sums.expected).values)


def test_the_bands_are_those_of_all_parts_and_the_base_can_be_moved(motor):
    table = gr.factor_table(MODELS["two parts"](motor), motor, "driver_age", base=30)
    assert table.level.tolist() == ["< 26", "[26, 40)", "[40, 55)", "[55, 70)", ">= 70"]
    assert table.relativity[1] == 1


def test_the_error_over_an_interaction_is_that_of_drawing_the_coefficients(motor):
    model = gr.PoissonGLM(f"claims ~ {AGES} * log(density) + fuel * log(density)", **YEARS).fit(
        motor
    )
    table = gr.factor_table(model, motor, "fuel")
    fitted, rng = model._estimates.coef.copy(), np.random.default_rng(0)
    rows = [motor[:2000].assign(fuel=level) for level in table.level]
    ratios = []
    for step in rng.multivariate_normal(0 * fitted, model._estimates.covariance.dense(), 150):
        model._estimates.coef[:] = fitted + step
        ratios.append(np.log(model.predict(rows[0]).sum() / model.predict(rows[1]).sum()))
    error = np.log(table.ci_high / table.relativity).max() / 1.96
    assert error == pytest.approx(np.std(ratios), rel=0.15)


def test_a_random_factor_has_intervals(motor):
    table = gr.factor_table(MODELS["mixed"](motor), motor, "region")
    assert ((table.ci_high > table.relativity * 1.01) | (table.level == table.attrs["base"])).all()


def test_an_unused_column_is_flat_and_levels_read_as_people_write_them(motor):
    book = motor.assign(power=np.resize(["P10", "P2", None], 8000), year=2003.0 + motor.index % 2)
    model = MODELS["interaction"](book)
    table = gr.factor_table(model, book, "power")
    assert table.level.tolist() == ["P2", "P10", "(missing)"]
    assert (table.relativity == 1).all()
    assert_allclose(table.partial_residual, table.actual_rate / table.expected_rate)
    assert list(map(str, gr.factor_table(model, book, "year").level)) == ["2003", "2004"]
    assert gr.factor_table(model, book.drop(columns="claims"), "fuel").actual_rate.isna().all()


@pytest.mark.parametrize("as_plan", [False, True])
def test_a_cell_that_the_fit_lacks_is_left_out_of_both_totals(as_plan):
    book = {"u": list("AABBC"), "v": list("xyxyx"), "claims": [10, 20, 30, 90, 50]}
    model = gr.PoissonGLM("claims ~ u:v").fit(book)
    with pytest.warns(gr.RatingWarning, match="no price at 1 level of 'u'"):
        table = gr.factor_table(model.to_plan() if as_plan else model, book, "u", base="A")
    assert_allclose(table.relativity, [1, (3 * 30 + 2 * 90) / (3 * 10 + 2 * 20), 5], rtol=1e-6)


def test_a_wrong_request_says_what_would_do(motor):
    model = MODELS["interaction"](motor)
    with pytest.raises(gr.DataError, match="Did you mean 'area'"):
        gr.factor_table(model, motor, "aera")
    with pytest.raises(gr.DataError, match="not a level of 'area'"):
        gr.factor_table(model, motor, "area", base="Z")
    with pytest.raises(gr.DataError, match="not a glmrate model"):
        gr.factor_table(object(), motor, "area")


def test_a_date_has_the_models_bands(motor):
    book = motor.assign(start=np.datetime64("2023-01-01") + np.arange(len(motor)) % 700)
    model = gr.PoissonGLM("claims ~ band(start, ['2024-01-01'])", **YEARS).fit(book)
    table, fitted = gr.factor_table(model, book, "start"), model.relativities()
    assert table.level.tolist() == fitted.level.tolist()
    assert_allclose(table.relativity, fitted.relativity)
