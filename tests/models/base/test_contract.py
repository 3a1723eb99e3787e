"""The contract that every estimator keeps. A new estimator adds one line to ESTIMATORS."""

import pickle
import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import glmrate as gr

# A sampler's run is kept short here, and rightly says so.
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree|diverged)")

RIGHT, YEARS = "area + band(age, [40])", {"exposure": "years"}
QUICK = {"chains": 1, "draws": 40, "tune": 20, "random_state": 0, "progress": False}
# Each estimator, unfitted, with the columns of its y. All of them use `area` and `years`.
ESTIMATORS = [
    (gr.GLM(RIGHT, family="lognormal", **YEARS), "premium"),
    (gr.PoissonGLM(RIGHT, **YEARS), "claims"),
    (
        gr.PoissonGLM("area + smooth(age) + fuse(group)", penalty=gr.Penalty(0.01), **YEARS),
        "claims",
    ),
    (gr.GammaGLM(RIGHT, **YEARS), "premium"),
    (gr.TweedieGLM(RIGHT, **YEARS), "loss"),
    (gr.FrequencySeverity(gr.PoissonGLM(RIGHT), claims="claims", **YEARS), "loss"),
    (gr.MultiPeril(gr.TweedieGLM(RIGHT), **YEARS), ["loss", "premium"]),
    (gr.BinomialGLM(RIGHT, **YEARS), "claimed"),
    (gr.NegativeBinomialGLM(RIGHT, **YEARS), "claims"),
    (gr.AutoGLM("area + age", verbose=False, **YEARS), "claims"),
    (gr.GLMM(f"{RIGHT} + (1 | group)", **YEARS), "claims"),
    (gr.MinimumBias(RIGHT, **YEARS), "claims"),
    (gr.MinimumBias(RIGHT, structure="mixed", additive=["age"], **YEARS), "claims"),
    (gr.BuhlmannStraub("area", **YEARS), "claims"),
    (gr.HierarchicalCredibility(["group", "area"], **YEARS), "premium"),
    (gr.RegressionCredibility("age", group="area", **YEARS), "premium"),
    (gr.BayesianGLM(f"{RIGHT} + (1 | group)", **QUICK, **YEARS), "claims"),
    (gr.GEE(RIGHT, group="group", **YEARS), "claims"),
]


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(3), 1200
    area, group, years = rng.integers(3, size=n), rng.integers(12, size=n), rng.uniform(0.3, 1, n)
    rate = np.exp(0.4 * area + rng.normal(0, 0.4, 12)[group] - 0.5)
    claims = rng.poisson(rate * years * rng.gamma(2, 0.5, n))
    return pd.DataFrame(
        {
            "area": np.array(list("ABC"))[area],
            "group": [f"g{g}" for g in group],
            "age": rng.integers(18, 80, n),
            "years": years,
            "claims": claims,
            "claimed": claims > 0,
            "loss": rng.gamma(2 * claims, 50),
            "premium": rng.gamma(4, rate * years),
        }
    )


@pytest.fixture(scope="module", params=ESTIMATORS, ids=lambda pair: type(pair[0]).__name__)
def fitted(request, policies):
    model, response = request.param
    return clone(model).fit(policies, policies[response]), policies[response]


def test_every_public_estimator_is_listed():
    classes = [getattr(gr, name) for name in gr.__all__]
    ours = {c for c in classes if isinstance(c, type) and hasattr(c, "fit")}
    assert all(issubclass(c, BaseEstimator) for c in ours)
    # The classifier has a contract of its own, in tests/models/evaluation.
    assert ours - {gr.GLMClassifier} == {type(model) for model, _ in ESTIMATORS}


def test_the_totals_of_a_fit_are_those_of_its_prices(fitted, policies):
    model, y = fitted
    totals, actual, expected = model._fit_totals, y.to_numpy().sum(), model.predict(policies).sum()
    assert totals.n_rows == len(policies)
    assert_allclose(
        [totals.exposure, totals.actual, totals.expected],
        [policies.years.sum(), actual, expected],
        rtol=1e-7,
    )
    assert f"{actual / expected:.4f}" in model.summary() or isinstance(model, gr.MultiPeril)


@pytest.mark.parametrize(("model", "response"), ESTIMATORS, ids=lambda x: type(x).__name__)
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_totals_of_a_fit_count_weights_and_leave_out_idle_rows(policies, model, response):
    y, weight = policies[response], np.arange(len(policies)) % 3
    model = clone(model).fit(policies, y, sample_weight=weight)
    totals, by_row = model._fit_totals, y.to_numpy(float).reshape(len(y), -1).sum(axis=1)
    assert totals.n_rows == np.count_nonzero(weight)
    assert_allclose(
        [totals.exposure, totals.actual, totals.expected],
        [weight @ policies.years, weight @ by_row, weight @ model.predict(policies)],
        rtol=1e-7,
    )


def test_balance_is_actual_over_expected(fitted, policies):
    model, y = fitted
    assert_allclose(model.balance_, y.to_numpy().sum() / model.predict(policies).sum(), rtol=1e-7)
    assert model.get_params()["balance"] is False


def test_shared_parameter_text_is_filled_in():
    for model, _ in ESTIMATORS:
        assert not re.search(r"^ *\{\w+\}$", model.__doc__, re.MULTILINE)
    assert "    trials : str, optional\n        A column" in gr.GLMM.__doc__


def test_predictions_are_a_float_vector_in_the_rows_order(fitted, policies):
    model, _ = fitted
    prices = model.predict(policies)
    assert (type(prices), prices.dtype, prices.shape) == (np.ndarray, np.float64, (len(policies),))
    order = np.random.default_rng(0).permutation(len(policies))
    shuffled = policies.iloc[order, ::-1].set_axis(order % 7).assign(unused=np.nan)
    assert_allclose(model.predict(shuffled), prices[order], rtol=1e-12)
    assert_allclose(model.predict(policies.iloc[[17]]), prices[[17]], rtol=1e-12)


def test_its_plan_prices_as_it_does(fitted, policies):
    model, _ = fitted
    plan = model.to_plan()
    stated = plan.approximations["largest_error"].sum()
    assert_allclose(plan.predict(policies), model.predict(policies), rtol=1e-10 + stated)


def test_rates_need_no_exposure(fitted, policies):
    model, _ = fitted
    rates = model.predict_rate(policies.drop(columns="years"))
    assert_allclose(model.predict(policies.assign(years=1e-9)), rates * 1e-9, rtol=1e-7)
    with pytest.raises(gr.DataError, match="'years'"):
        model.predict(policies.drop(columns="years"))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_tables_give_the_same_fit(fitted, policies, convert):
    model, y = fitted
    again = clone(model).fit(convert(policies), y)
    assert_allclose(again.predict(convert(policies)), model.predict(policies), rtol=1e-9)


def test_a_dask_table_is_priced_lazily_and_fitted_or_refused(fitted, policies):
    (model, y), book = fitted, dd.from_pandas(policies, npartitions=2)
    assert_allclose(model.predict(book).compute(), model.predict(policies), rtol=1e-12)
    y = book[y.name if y.ndim == 1 else list(y)]
    if isinstance(model, gr.AutoGLM | gr.BayesianGLM | gr.GEE | gr.RegressionCredibility):
        with pytest.raises(gr.DataError, match="Dask table.*compute"):
            clone(model).fit(book, y)
    else:
        again = clone(model).fit(book, y)
        assert_allclose(again.predict(policies), model.predict(policies), rtol=1e-8)


def test_the_schema_lists_all_that_it_holds(fitted, unlisted):
    model, _ = fitted
    assert unlisted([model, model.to_plan()]) == [], "list these in glmrate/io/saving/schema.py"


def test_it_survives_pickling_and_saving(fitted, policies, tmp_path):
    model, y = fitted
    gr.save(model, tmp_path / "model.json")
    for copy in (pickle.loads(pickle.dumps(model)), gr.load(tmp_path / "model.json")):
        assert_array_equal(copy.predict(policies), model.predict(policies))
        assert copy.summary() == model.summary()
        assert copy.score(policies, y) == model.score(policies, y)
        assert repr(copy) == repr(model)


def test_it_cross_validates_in_a_pipeline_and_beats_one_rate(fitted, policies):
    model, y = fitted
    before = policies.copy()
    scores = cross_val_score(make_pipeline(model), policies, y, cv=2, error_score="raise")
    assert 0 < scores.mean() < 1
    pd.testing.assert_frame_equal(policies, before)


def test_missing_values_and_empty_tables_are_refused(fitted, policies):
    model, y = fitted
    gap = policies.assign(area=policies.area.mask(policies.index == 5))
    for call in (model.predict, lambda rows: clone(model).fit(rows, y)):
        with pytest.raises(gr.DataError, match="'area'.*position 5"):
            call(gap)
    with pytest.raises(gr.DataError, match="empty"):
        clone(model).fit(policies.head(0), y.head(0))


def test_it_shows_in_a_notebook_before_and_after_fit(fitted, policies):
    model, _ = fitted
    assert "<table" in model._repr_mimebundle_()["text/html"]
    assert type(model).__name__ in clone(model)._repr_mimebundle_()["text/html"]
    with pytest.raises(NotFittedError):
        clone(model).predict(policies)


def index_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    found = [w for w in caught if "different indexes" in str(w.message)]
    assert all(w.category is gr.RatingWarning for w in found)
    return result, [str(w.message) for w in found]


@pytest.mark.parametrize(
    "shifted", [["y"], ["sample_weight"], ["y", "sample_weight"]], ids="+".join
)
def test_a_series_with_another_index_is_paired_by_position_with_one_warning(
    fitted, policies, shifted
):
    model, y = fitted
    given = {"y": y, "sample_weight": pd.Series(1.0, policies.index)}
    moved = given | {name: given[name].set_axis(policies.index + 1) for name in shifted}
    score, said = index_warnings(model.score, policies, **moved)
    assert (score, len(said)) == (model.score(policies, **given), 1)
    if isinstance(model, gr.BayesianGLM) and len(shifted) == 1:
        return  # one run of the sampler is enough
    pipeline, said = index_warnings(
        make_pipeline(clone(model)).fit,
        policies,
        moved["y"],
        **{f"{type(model).__name__.lower()}__sample_weight": moved["sample_weight"]},
    )
    assert len(said) == 1
    assert said[0].startswith(f"{shifted[0]} and X have different indexes")
    assert ".to_numpy()" in said[0]
    assert pipeline[-1].warnings_ == [*said, *model.warnings_]
    assert_allclose(pipeline.predict(policies), model.predict(policies), rtol=1e-6)
