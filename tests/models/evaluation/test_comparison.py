"""`compare` and `importance`, against their definitions and the truth of simulated books."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import glmrate as gr

AGE = "band(driver_age, [25, 40, 60])"


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(10_000)


def poisson(terms, **options):
    return gr.PoissonGLM(f"claims ~ {terms}", exposure="exposure", **options)


def test_every_column_follows_its_definition(motor):
    models = {"small": poisson("area").fit(motor), "large": poisson("area + region").fit(motor)}
    cv = KFold(4, shuffle=True, random_state=0)
    table, (small, large) = gr.compare(models, motor, cv=cv), models.values()
    columns = "model n_parameters deviance aic p_value cv_deviance cv_std_error gini"
    assert list(table) == columns.split()
    assert_allclose(table.deviance, [small.deviance_, large.deviance_])
    assert_allclose(table.aic, table.deviance / large.pearson_dispersion_ + 2 * table.n_parameters)
    df = large.n_parameters_ - small.n_parameters_
    f = (small.deviance_ - large.deviance_) / large.pearson_dispersion_ / df
    assert_allclose(table.p_value, [np.nan, stats.f.sf(f, df, large.df_residual_)], rtol=1e-6)
    held_out = [cross_val_predict(model, motor, cv=cv) for model in models.values()]
    rows = [
        2
        * (
            stats.poisson.logpmf(motor.claims, motor.claims)
            - stats.poisson.logpmf(motor.claims, mu)
        )
        for mu in held_out
    ]
    assert_allclose(table.cv_deviance, np.sum(rows, axis=1), rtol=1e-7)
    assert_allclose(table.cv_std_error.max(), np.std(rows[0] - rows[1], ddof=1) * 100, rtol=1e-5)
    gini = gr.gini_index(motor.claims, held_out[1], exposure=motor.exposure).value
    assert_allclose(table.gini[1], gini, rtol=1e-3)


def test_only_nested_models_get_a_p_value(motor):
    terms = [AGE, "band(driver_age, [25, 60])", "band(driver_age, [30, 50, 70])", "1"]
    terms += ["fuel + offset(log(density) / 10)", "fuse(area)"]
    table = gr.compare([poisson(own) for own in terms], motor, cv=None)
    assert table.p_value.notna().tolist() == [False, True, False, True, False, False]


def test_refitting_gives_what_the_coded_rows_give(motor):
    plain = poisson(f"area + {AGE}")
    models = {"plain": plain, "pipeline": make_pipeline(FunctionTransformer(), plain)}
    models["bailey"] = gr.MinimumBias(plain.formula, exposure="exposure")
    weight = np.arange(len(motor)) % 3
    table = gr.compare(models, motor, sample_weight=weight, cv=3, cv_group="region")
    for column in ("n_parameters", "deviance", "cv_deviance"):
        assert_allclose(table[column], table[column][0], rtol=1e-6)


def test_composites_are_judged_beside_a_tweedie(motor):
    def product(terms):
        severity = gr.GammaGLM("loss ~ fuel")
        return gr.FrequencySeverity(poisson(terms), severity=severity, claims="claims")

    tweedie = gr.TweedieGLM("loss ~ fuel", exposure="exposure", power=1.5)
    models = {"area": product("area"), "age": product(f"area + {AGE}"), "tweedie": tweedie}
    table = gr.compare(models, pl.from_pandas(motor), cv=3)
    assert table.p_value[1] < 1e-4
    assert np.isnan(table.p_value[2])
    assert table.cv_deviance.idxmin() == 1


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_noise_is_not_chosen_under_heavy_tails():
    found, share = [], 0.7 ** np.arange(10)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        book = {"noise": rng.choice(list("ABCDEFGHIJ"), 1_000, p=share / share.sum())}
        book["y"] = rng.lognormal(0, 1.5, 1_000)
        table = gr.compare([gr.GammaGLM("y ~ 1"), gr.GammaGLM("y ~ noise")], book, cv=None)
        found.append([table.p_value[1] < 0.05, table.aic[1] < table.aic[0]])
    assert (np.mean(found, axis=0) <= [0.12, 0.15]).all()


def test_a_level_whose_only_claim_is_held_out_is_reported(motor):
    rare = np.where(np.arange(len(motor)) <= motor.claims.gt(0).argmax(), "rare", "common")
    with pytest.warns(gr.RatingWarning, match="almost nothing when they are held out"):
        gr.compare([poisson("kind")], motor.assign(kind=rare))


def test_models_of_different_responses_or_rows_are_refused(motor):
    model = poisson("area")
    for other, text in [
        (gr.TweedieGLM("loss ~ area", exposure="exposure"), "different responses"),
        (poisson("area").fit(motor[:5_000]), "fitted on different rows"),
        (poisson("area", weights="density"), "weight the rows differently"),
        (poisson("area").fit(motor).to_plan(), "has no fit"),
    ]:
        with pytest.raises(ValueError, match=text):
            gr.compare({"one": model, "other": other}, motor)


def test_importance_is_the_deviance_that_a_shuffle_adds(motor):
    model = poisson(f"fuel * area + {AGE} + log(driver_age)").fit(motor)
    table = gr.importance(model, motor, repeats=1, random_state=3)
    assert len(table) == 3
    assert table.deviance_change.is_monotonic_decreasing
    order = np.random.default_rng(3).permutation(len(motor))
    shuffled = model.predict(motor.assign(driver_age=motor.driver_age.to_numpy()[order]))
    change = len(motor) * mean_poisson_deviance(motor.claims, shuffled) - model.deviance_
    assert_allclose(table.set_index("column").deviance_change["driver_age"], change)
    pd.testing.assert_frame_equal(
        gr.importance(model.to_plan(), motor), gr.importance(model, motor)
    )


def test_importance_shuffles_the_columns_that_a_pipeline_is_given(motor):
    def older(X):
        return X.assign(older=X.driver_age >= 25)

    pipeline = make_pipeline(FunctionTransformer(older), poisson("older + fuel")).fit(motor)
    same = poisson("I(driver_age >= 25) + fuel").fit(motor)
    pd.testing.assert_frame_equal(gr.importance(pipeline, motor), gr.importance(same, motor))


def test_importance_counts_a_column_once_over_the_parts_and_prices_new_cells(motor):
    book = motor[(motor.area != "A") | (motor.fuel != motor.fuel[0])]
    severity = gr.GammaGLM("loss ~ area + vehicle_age")
    model = gr.FrequencySeverity(poisson("area * fuel"), severity=severity, claims="claims")
    model.fit(book)
    table = gr.importance(model, book)
    assert sorted(table["column"]) == ["area", "fuel", "vehicle_age"]
    assert table.deviance_change.notna().all()
    assert model.frequency_.unseen == "raise"
