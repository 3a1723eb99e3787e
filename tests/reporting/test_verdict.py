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
        levels = review.columns[column]
        assert levels.names[levels.labels.codes].tolist() == live[column].tolist()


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


def test_perils_that_are_off_in_opposite_directions_are_named(tmp_path):
    book = gr.datasets.simulate_homeowners(40_000)
    each = gr.TweedieGLM("loss_{peril} ~ construction", exposure="exposure")
    model = gr.MultiPeril(each, perils=["fire", "wind"]).fit(book)
    assert "No peril of MultiPeril is shown to be off" in verdict(model, book)
    shift = 0.8 * min(book.loss_fire.sum(), book.loss_wind.sum())
    fire, wind = 1 - shift / book.loss_fire.sum(), 1 + shift / book.loss_wind.sum()
    later = book.assign(loss_fire=book.loss_fire * fire, loss_wind=book.loss_wind * wind)
    ratio = later.loss_wind.sum() / model.predict_perils(later).wind.sum()
    for judged in (model, model.to_plan()):
        text = verdict(judged, later)
        assert f"wind runs at {ratio:.1%} of expected, so its level is too low" in text
        assert "within chance" not in text
    assert "Only its total is judged" in verdict(model, later, later.loss_fire + later.loss_wind)
    page = gr.report(model, later, path=tmp_path / "r.html", cap=50_000).read_text("utf-8")
    assert all(words in page for words in ("<h2>Perils", "<h2>Excess", "Relativity by peril"))


def test_one_large_loss_gets_a_caution_and_a_cap_sets_it_apart(train, holdout):
    model = gr.TweedieGLM("loss ~ area", exposure="exposure").fit(train)
    cap, rows = holdout.loss.max(), holdout.copy()
    assert "largest loss" not in verdict(model, rows)
    rows.loc[0, "loss"] = holdout.loss.sum() / 4 + rows.loss[0]
    assert "is 20.0% of the total" in verdict(model, rows)
    gini = gr.gini_index(rows.loss.clip(upper=cap), model.predict(rows), exposure=rows.exposure)
    text = verdict(model, rows, cap=cap)
    assert f"Gini index is {gini.value:.1%}" in text
    assert f"excess of {rows.loss[0] - cap:,.0f} on 1 row" in text
    assert "largest loss" not in text
    with pytest.raises(ValueError, match="cap must be a positive number"):
        gather(model, rows, cap=0)
