"""Mistakes that give a plausible price, each on a book small enough to check by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline

import glmrate as gr


def poisson(formula="claims ~ zone", **options):
    return gr.PoissonGLM(formula, **{"exposure": "exposure", **options})


def rate_and_relativity(model):
    return model.base_rate_, model.relativities().relativity.iloc[1]


def test_totals_include_exposure_and_rates_do_not(book):
    model = poisson(None).fit(book[["zone", "exposure"]], book.claims)
    assert_allclose(model.predict(book), [0.5, 1.5, 0.75, 2.25])
    assert_allclose(model.predict_rate(book[["zone"]]), [0.5, 0.5, 1.5, 1.5])
    assert_allclose(model.coef_, [np.log(3)])
    assert_allclose(model.predict({"zone": ["B", "B"], "exposure": [4, 0]}), [6, 0])
    with pytest.raises(gr.DataError, match="'exposure'"):
        model.predict(book[["zone"]])


def test_exposure_follows_the_rows_through_a_pipeline(book):
    found = cross_val_predict(make_pipeline(poisson()), book, book.claims, cv=LeaveOneOut())
    assert_allclose(found, [1 / 3, 3, 1 / 3, 6])


def test_residuals_and_score_use_the_exposure_of_new_rows(book):
    model = poisson().fit(book)
    new = pd.DataFrame({"zone": ["A", "B"], "exposure": [2, 2], "claims": [0, 4]})
    assert_allclose((model.residuals(new) ** 2).sum(), 2.301457, rtol=1e-6)
    assert_allclose(model.score(new), 1 - 2.301457 / (8 * np.log(2)), rtol=1e-6)
    assert model.score(new.assign(claims=0)) == 0


def test_counts_with_exposure_equal_weighted_rates(book):
    model = gr.PoissonGLM("claims / exposure ~ zone", weights="exposure").fit(book)
    assert_allclose(rate_and_relativity(model), [0.5, 3])


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_exposure_weights_a_tweedie_rate():
    book = {"loss": [0, 100, 500], "e": [0.5, 1, 2.5]}
    assert_allclose(gr.TweedieGLM("loss ~ 1", exposure="e").fit(book).base_rate_, 150)
    offset = gr.TweedieGLM("loss ~ offset(log(e))").fit(book)
    assert_allclose(offset.base_rate_, 126.58, atol=0.005)


def test_claim_counts_are_precision_weights():
    model = gr.GammaGLM("loss ~ 1", exposure="n").fit({"loss": [100, 900, 200], "n": [1, 3, 1]})
    found = [model.base_rate_, model.dispersion_, model.coef_table().std_error[0]]
    assert_allclose(found, [240, 0.277778, 0.235702], rtol=2e-6)


@pytest.mark.parametrize(
    "model", [poisson(offset="known"), poisson("claims ~ zone + offset(known)")]
)
def test_an_offset_adds_to_log_exposure(book, model):
    book["known"] = np.log([1, 1, 2, 2])
    assert_allclose(rate_and_relativity(model.fit(book)), [0.5, 1.5])
    assert_allclose(model.predict_rate(book), [0.5, 0.5, 1.5, 1.5])


def test_exposure_cannot_count_twice(book):
    book["logged"] = np.log(book.exposure)
    for model in (poisson("claims ~ zone + offset(log(exposure))"), poisson(offset="logged")):
        with pytest.raises(ValueError, match="twice"):
            model.fit(book)


def test_sample_weights_repeat_rows(book):
    assert_allclose(rate_and_relativity(poisson().fit(book, None, [2, 1, 1, 1])), [0.6, 2.5])
    light = gr.GammaGLM("claims ~ zone").fit(book, sample_weight=np.full(4, 0.01))
    usual = gr.GammaGLM("claims ~ zone").fit(book)
    assert_allclose(light.coef_table().std_error, usual.coef_table().std_error)


def test_a_row_of_no_weight_teaches_not_even_a_level(book):
    more = pd.concat([book, pd.DataFrame({"zone": ["C"], "exposure": [9], "claims": [np.nan]})])
    model = poisson().fit(more, sample_weight=[1, 1, 1, 1, 0])
    assert list(model.relativities().level) == ["A", "B"]
    assert "1 row of zero weight" in model.summary()


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_impossible_exposure_and_weights(book, bad):
    with pytest.raises(gr.DataError, match="'exposure'.*position 2"):
        poisson().fit(book.assign(exposure=[1, 1, bad, 1]))
    with pytest.raises(gr.DataError, match="sample_weight.*position 2"):
        poisson().fit(book, sample_weight=[1, 1, bad, 1])


def test_zero_exposure(book):
    idle = pd.concat([book, book.head(1).assign(exposure=0, claims=0)])
    model = poisson().fit(idle)
    assert_allclose(rate_and_relativity(model), [0.5, 3])
    assert "1 row of zero exposure" in model.summary()
    assert model.residuals(idle)[-1] == 0
    with pytest.raises(gr.DataError, match="position 4"):
        poisson().fit(idle.assign(claims=1))


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_inputs_are_left_unchanged(book):
    book["x"], y, weight = [1.0, 2, 4, 3], book.claims.to_numpy(float), np.array([1.0, 2, 1, 2])
    before = book.copy(), y.copy(), weight.copy()
    gr.GammaGLM("claims ~ x", offset="exposure").fit(book, y, weight).predict(book)
    pd.testing.assert_frame_equal(book, before[0])
    assert_array_equal([y, weight], before[1:])


def test_the_base_level_changes_no_price(book):
    model = poisson(base_levels={"zone": "B"}).fit(book)
    assert_allclose([model.base_rate_, *model.relativities().relativity], [1.5, 1 / 3, 1])
    assert_allclose(model.predict(book), [0.5, 1.5, 0.75, 2.25])


def test_a_model_with_no_intercept_still_shows_relativities(book):
    model = poisson("claims ~ zone - 1").fit(book)
    assert_allclose(np.exp(model.coef_), [0.5, 1.5])
    assert_allclose(rate_and_relativity(model), [0.5, 3])
    assert_allclose(model.relativities().ci_high, poisson().fit(book).relativities().ci_high)


def test_gamma_has_the_log_link():
    model = gr.GammaGLM().fit([[0], [1], [2]], [100, 200, 400])
    assert_allclose(model.predict([[3]]), [800])


def test_theta_is_estimated_and_counted():
    model = gr.NegativeBinomialGLM("y ~ 1").fit({"y": [0, 0, 0, 1, 1, 2, 5, 7]})
    assert_allclose([model.base_rate_, model.theta_, model.aic_], [2, 0.74642, 34.4291], rtol=7e-6)


def test_theta_has_no_limit_without_excess_variance():
    with pytest.warns(gr.RatingWarning, match="theta has no limit"):
        model = gr.NegativeBinomialGLM("y ~ 1").fit({"y": [1, 2, 2, 2, 3]})
    assert model.converged_
    assert_allclose(model.base_rate_, 2)


def test_statistics_of_the_small_book(book):
    model = poisson().fit(book)
    found = [model.deviance_, model.log_likelihood_, model.aic_, model.bic_]
    assert_allclose(found, [2.876821, -5.745263, 15.490526, 14.263115], atol=1e-6)
    assert_allclose(model.coef_table().std_error, [0.707107, 0.912871], atol=1e-6)
    assert_allclose(model.aicc_, 15.490526 + 12, atol=1e-6)
    assert "model-based" in model.summary()
    assert "robust" in poisson(cov_type="robust").fit(book).summary()


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (gr.PoissonGLM(), [1, -1], "zero or more.*position 1.*-1"),
        (gr.TweedieGLM(), [1, -1], "zero or more"),
        (gr.GammaGLM(), [0, 1], "above zero.*position 0.*Tweedie"),
        (gr.GLM(family="lognormal"), [0, 1], "above zero"),
        (gr.BinomialGLM(trials="n"), [11, 1], "from 0 to 1.*11"),
        (gr.PoissonGLM(), [0, 0], "zero in every row"),
        (gr.PoissonGLM(), [1, np.nan], "missing"),
    ],
)
def test_an_impossible_response(model, y, message):
    with pytest.raises(gr.DataError, match=message):
        model.fit({"n": [10, 30]}, y)


def test_a_copied_factor_is_named_and_changes_nothing(book):
    book["copy"] = book.zone
    with pytest.warns(gr.RatingWarning, match=r"aliased.*copy \('B'\)"):
        model = poisson("claims ~ zone + copy").fit(book)
    assert_allclose(model.coef_, [np.log(3), 0])
    assert_allclose(model.aic_, 15.490526)
    assert np.isnan(model.coef_table().std_error[2])
    assert list(model.drop1(book)["df"]) == [0, 0]


@pytest.mark.parametrize("base", ["A", "B"])
@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("family", ["poisson", "binomial", gr.Tweedie(1.5)])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_level_without_claims_is_not_an_estimate(book, base, cov_type, family):
    book["claims"] = [1, 0, 0, 0] if family == "binomial" else [1, 1, 0, 0]
    model = gr.GLM("claims ~ zone", family=family, exposure="exposure", cov_type=cov_type)
    with pytest.warns(gr.RatingWarning, match="zone has 1 level with no claims: 'B'"):
        model.set_params(base_levels={"zone": base}).fit(book)
    rates = model.predict_rate(book)
    assert_allclose(rates[0], np.log(4 / 3) if family == "binomial" else 0.5, rtol=1e-6)
    assert rates[2] < 1e-9
    other = model.relativities().query("level != @base")
    assert other[["ci_low", "ci_high"]].to_numpy().tolist() == [[0, np.inf]]
    assert "no claims" in model.summary()


def test_separation_by_a_number_is_reported():
    with pytest.warns(gr.RatingWarning, match="no limit on.*x"):
        gr.BinomialGLM("y ~ x").fit({"x": [1.5, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]})


@pytest.mark.parametrize("unit", [1e-12, 1, 1e6, 1e15])
def test_units_do_not_matter(unit):
    book = {"y": [1, 2, 5, 7], "insured": np.arange(1, 5) * unit}
    model = gr.PoissonGLM("y ~ insured").fit(book)
    assert_allclose(model.coef_ * unit, [0.618543], rtol=1e-6)
    assert_allclose(model.predict(book), [1.181335, 2.192819, 4.070358, 7.555488], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_iteration_limit_is_never_called_convergence(book):
    with pytest.warns(ConvergenceWarning):
        model = poisson(max_iter=1).fit(book)
    assert not model.converged_
    assert "NO" in model.summary()


def test_a_price_that_overflows_is_refused():
    model = gr.PoissonGLM("y ~ x").fit({"y": [1, 2, 5, 7], "x": [1, 2, 3, 4.5]})
    with pytest.raises(gr.DataError, match="overflows.*position 1"):
        model.predict({"x": [1, 1e6]})


def test_float32_is_added_up_in_float64():
    n = 1_000_000
    book = {
        "zone": np.zeros(n, bool),
        "exposure": np.full(n, 0.1, "f4"),
        "claims": np.ones(n, "f4"),
    }
    model = poisson().fit(book)
    assert_allclose(model.relativities().exposure, [100_000], atol=0.005)
    assert model.predict(book).dtype == np.float64


def test_a_failed_refit_leaves_the_model_whole(book):
    model = poisson().fit(book)
    with pytest.raises(gr.DataError):
        model.fit(book.assign(claims=-1))
    assert_allclose(model.predict(book), [0.5, 1.5, 0.75, 2.25])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gr.GLM(family="poison"), "Did you mean 'poisson'"),
        (gr.GLM(family="tweedie"), "gr.Tweedie"),
        (gr.GLM(theta=2), "negative binomial"),
        (gr.GLM(trials="exposure"), "binomial"),
        (gr.TweedieGLM(power=0.5), "between 1 and 2"),
        (gr.NegativeBinomialGLM(theta=0), "positive"),
        (gr.BinomialGLM(exposure="exposure", link="logit"), "cloglog"),
        (gr.PoissonGLM(link="lg"), "link"),
        (gr.PoissonGLM(dispersion="mle"), "pearson"),
        (gr.PoissonGLM(cov_type="HC0"), "robust"),
        (gr.PoissonGLM(unseen="zero"), "unseen"),
        (gr.PoissonGLM(max_iter=0), "max_iter"),
        (gr.PoissonGLM(exposure=np.ones(4)), "name of a column"),
    ],
)
def test_a_wrong_option_names_the_way_out(book, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(book[["zone", "exposure"]], book.claims)


@pytest.mark.parametrize("left", ["claims / exposure", "I(claims / Q('exposure'))"])
def test_a_response_is_not_divided_by_exposure_twice(book, left):
    with pytest.raises(gr.DataError, match="already divided by 'exposure'"):
        poisson(f"{left} ~ zone").fit(book)
    model = gr.PoissonGLM(f"{left} ~ zone", weights="exposure").fit(book)
    assert_allclose(rate_and_relativity(model), [0.5, 3])


def test_frequencies_given_for_counts_are_noticed():
    rows = gr.datasets.simulate_motor(1000)
    with pytest.warns(gr.RatingWarning, match="seems to be a frequency"):
        poisson("1").fit(rows, rows.claims / rows.exposure)
    developed = poisson("1").fit(rows, rows.claims * 1.037, sample_weight=np.int64(2))
    assert_allclose(developed.base_rate_, 1.037 * rows.claims.sum() / rows.exposure.sum())
