import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import glmrate as gr
from glmrate.reporting.review import gather
from glmrate.reporting.verdict import verdict_text


def verdict(*arguments, **options):
    return " ".join(verdict_text(gather(*arguments, **options)).split())


def test_the_winner_is_named_with_its_lead_whatever_the_order(good, poor, holdout):
    test = gr.gini_test(
        holdout.claims, good.predict(holdout), poor.predict(holdout), exposure=holdout.exposure
    )
    text = verdict({"Old": poor, "New": good}, holdout)
    assert text.startswith("New sorts risk better than Old.")
    assert f"a lead of {100 * test.difference:.1f} points" in text
    assert "That is significant (p < 0.001)" in text
    assert "fitted on" not in text


def test_a_lead_within_chance_is_not_a_win(good, holdout):
    blurred = good.predict(holdout) * np.random.default_rng(0).lognormal(0, 0.02, len(holdout))
    text = verdict({"A": good, "B": blurred}, holdout)
    assert "no clear winner" in text
    assert "not significant" in text
    assert "have the same Gini index" in verdict([good, good], holdout)


def test_one_model_is_judged_against_one_rate_for_all(good, holdout):
    assert verdict(good, holdout).startswith("PoissonGLM sorts risk better than one rate")
    backwards, rows = holdout.exposure / good.predict_rate(holdout), (holdout, holdout.claims)
    assert "sorts risk worse" in verdict(backwards, *rows, exposure="exposure")
    assert "do not show" in verdict(0.1 * holdout.exposure, *rows, exposure="exposure")


def test_todays_premium_can_win(good, poor, holdout):
    text = verdict({"New": poor}, holdout, premium=3000 * good.predict(holdout))
    assert text.startswith("Today's premium sorts risk better than New.")


def test_the_reader_is_told_of_training_rows_and_of_a_wrong_level(good, train, holdout):
    assert "rows that PoissonGLM was fitted on" in verdict(good, train)
    assert "level is too low" in verdict(good, holdout.assign(claims=2 * holdout.claims))


def test_counts_with_exposure_and_rates_with_weights_are_judged_alike(good, train, holdout):
    def with_rate(rows):
        return rows.assign(rate=rows.claims / rows.exposure)

    weighted = gr.PoissonGLM(good.formula.replace("claims", "rate"), weights="exposure")
    review = gather([weighted.fit(with_rate(train)), good], with_rate(holdout))
    for entry in review.entries:
        assert_allclose(entry.expected, good.predict(holdout), rtol=1e-6)
        assert entry.deviance == pytest.approx(-gr.scorer("neg_deviance")(good, holdout))


def test_another_librarys_regressor_gets_its_own_columns_and_may_give_rates(good, train, holdout):
    other = PoissonRegressor(alpha=0).fit(
        train[["vehicle_age"]], train.claims / train.exposure, sample_weight=train.exposure
    )
    models, rate = {"Ours": good, "Theirs": other}, other.predict(holdout[["vehicle_age"]])
    entry = gather(models, pl.from_pandas(holdout), rates="Theirs").entries[1]
    assert_allclose(entry.expected, rate * holdout.exposure)
    assert entry.deviance == pytest.approx(
        mean_poisson_deviance(
            holdout.claims / holdout.exposure, rate, sample_weight=holdout.exposure
        )
    )
    assert "Theirs seems to predict rates" in verdict(models, holdout)


def test_a_pipeline_may_make_the_exposure_and_drop_other_columns(train, holdout):
    step = FunctionTransformer(lambda t: t[["area", "claims"]].assign(years=t.exposure))
    model = make_pipeline(step, gr.PoissonGLM("claims ~ area", exposure="years")).fit(train)
    rows = holdout.assign(exposure=holdout.exposure.where(holdout.claims.cumsum() > 3, 0))
    rows = rows.assign(claims=rows.claims.where(rows.exposure > 0, 0))
    review, live = gather(model, rows, by="fuel", premium="premium"), rows[rows.exposure > 0]
    assert review.n_idle == len(rows) - len(live) > 0
    assert_allclose([review.exposure, review.premium], [live.exposure, live.premium])
    for column in ("area", "fuel"):
        assert review.variables[column].tolist() == live[column].tolist()


def test_what_cannot_be_compared_is_refused(good, train, holdout):
    losses = gr.TweedieGLM("loss ~ fuel", exposure="exposure").fit(train)
    shuffled = pd.Series(good.predict(holdout)).sample(frac=1, random_state=0)
    for models, options, message in [
        ([good, losses], {}, "differ in response"),
        ([good, shuffled], {}, "different indexes"),
        ([good, np.ones(3)], {}, "same length"),
        (np.ones(len(holdout)), {}, "needs y"),
        ({}, {}, "at least one model"),
        (good, {"premium": "premum"}, "Did you mean 'premium'"),
        (good, {"premium": 0 * holdout.premium}, "premium must be positive"),
        (good, {"rates": "PoissonGLM"}, "rates= names arrays"),
        (good, {"exposure": "premium"}, "has its own"),
        (gr.PoissonGLM("claims ~ fuel"), {}, "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            gather(models, holdout, **options)
    with pytest.raises(gr.DataError, match="no losses"):
        gather(good, holdout.assign(claims=0))
    with pytest.raises(gr.DataError, match="only 1 has exposure"):
        gather(good, holdout.head(1).assign(claims=1))


def test_exposure_in_an_offset_is_pointed_out(holdout):
    flat = gr.PoissonGLM("claims ~ offset(log(exposure))").fit(holdout)
    assert "length of each policy" in verdict(flat, holdout)
    assert "length of each policy" not in verdict(flat, holdout, exposure="exposure")
