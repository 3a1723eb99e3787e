import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import glmrate as gr


@pytest.fixture(scope="module")
def rows():
    return gr.datasets.simulate_motor(6000)


def frequency(exposure="exposure", formula="claims ~ area"):
    return gr.PoissonGLM(formula, exposure=exposure)


def months_to_years(table):
    return table.assign(years=table.months / 12)


def by_hand(rows):
    ginis, deviances = [], []
    for fit, held in KFold(3).split(rows):
        test = rows.iloc[held]
        rate = frequency().fit(rows.iloc[fit]).predict_rate(test)
        ginis.append(gr.gini_index(test.claims, rate * test.exposure, exposure=test.exposure).value)
        observed = test.claims / test.exposure
        deviances.append(-mean_poisson_deviance(observed, rate, sample_weight=test.exposure))
    return {"gini": ginis, "neg_deviance": deviances}


RENAME = ColumnTransformer([("kept", "passthrough", ["area", "exposure"])]).set_output(
    transform="pandas"
)
MAKE = FunctionTransformer(months_to_years)
WRAPPED = {
    "bare": frequency(),
    "alone in a pipeline": make_pipeline(frequency()),
    "made": make_pipeline(MAKE, frequency("years")),
    "renamed": make_pipeline(RENAME, frequency("kept__exposure", "kept__area")),
    "nested": make_pipeline("passthrough", make_pipeline(MAKE, frequency("years"))),
    "searched": GridSearchCV(
        make_pipeline(MAKE, frequency("years")), {"poissonglm__missing": ["raise"]}, cv=2
    ),
}


@pytest.mark.parametrize("how", WRAPPED)
def test_the_exposure_is_found(rows, how):
    X = rows.assign(months=12 * rows.exposure)
    for name, expected in by_hand(rows).items():
        scoring = pickle.loads(pickle.dumps(gr.scorer(name)))
        found = cross_val_score(
            WRAPPED[how], X, X.claims, scoring=scoring, cv=3, error_score="raise"
        )
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_needs_no_y_and_picks_the_better_formula(rows, routing):
    grid = {"formula": ["claims ~ 1", "claims ~ log(density)"]}
    scoring = {name: gr.scorer(name) for name in ("gini", "neg_deviance")}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(frequency(), grid, scoring=scoring, refit="gini", cv=3).fit(rows)
    assert search.cv_results_["rank_test_neg_deviance"].tolist() == [2, 1]
    assert search.cv_results_["mean_test_gini"][0] == 0


@pytest.mark.parametrize("name", ["gini", "normalized_gini", "neg_deviance"])
def test_a_weight_is_a_repeated_row(rows, name):
    model, weight = FrozenEstimator(frequency().fit(rows)), np.arange(len(rows)) % 3
    repeated = gr.scorer(name)(model, rows.loc[rows.index.repeat(weight)])
    assert gr.scorer(name)(model, rows, sample_weight=weight) == pytest.approx(repeated)


def test_a_search_passes_its_weights_to_the_scorers(rows):
    weight, fold = 1.0 + np.arange(len(rows)) % 3, [(np.arange(len(rows)),) * 2]
    search = GridSearchCV(frequency(), {}, scoring={"g": gr.scorer("gini")}, refit="g", cv=fold)
    search.fit(rows, sample_weight=weight)
    assert search.best_score_ == pytest.approx(gr.scorer("gini")(search, rows, None, weight))


def test_one_family_judges_models_of_different_powers(rows):
    model = gr.TweedieGLM("loss ~ area", power=1.8, exposure="exposure").fit(rows)
    expected = mean_tweedie_deviance(
        rows.loss / rows.exposure, model.predict_rate(rows), sample_weight=rows.exposure, power=1.3
    )
    assert gr.scorer("neg_deviance", gr.Tweedie(1.3))(model, rows) == pytest.approx(-expected)


def test_gini_against_a_premium_and_with_exposure_in_an_offset(rows):
    model = gr.PoissonGLM("claims ~ area + offset(log(exposure))").fit(rows)
    for base in ("premium", "exposure"):
        expected = gr.gini_index(rows.claims, model.predict(rows), **{base: rows[base]}).value
        assert gr.scorer("gini", **{base: base})(model, rows) == pytest.approx(expected)


def test_another_librarys_regressor_needs_to_be_told_the_exposure(rows):
    observed, ages = rows.claims / rows.exposure, rows[["vehicle_age"]]
    other = PoissonRegressor().fit(ages, observed, sample_weight=rows.exposure)
    score = gr.scorer("neg_deviance", "poisson", exposure="exposure", predicts="rate")
    expected = mean_poisson_deviance(observed, other.predict(ages), sample_weight=rows.exposure)
    assert score(other, rows, rows.claims) == pytest.approx(-expected)
    with pytest.raises(gr.DataError, match="not a glmrate model"):
        gr.scorer("gini")(other, rows, rows.claims)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ginni"], "Did you mean 'gini'"),
        (["gini", "poisson"], "goes with the deviance"),
        (["neg_deviance", gr.Tweedie("mle")], "fixes no deviance"),
    ],
)
def test_wrong_options_are_refused_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        gr.scorer(*arguments)


def test_exposure_in_an_offset_does_not_earn_a_gini_index(rows):
    rows = rows.assign(w=np.linspace(1, 2, len(rows)))
    flat = gr.PoissonGLM("claims ~ offset(log(exposure))")
    with pytest.warns(gr.RatingWarning, match="length of each policy"):
        assert gr.scorer("gini")(flat.fit(rows), rows) > 0.05
    weighted = flat.set_params(weights="w").fit(rows)
    assert gr.scorer("gini", exposure="exposure")(weighted, rows) == 0
