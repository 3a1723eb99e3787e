"""The modeler's tools take labels, weights, dates and infinity as `fit` does."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import glmrate as gr
from glmrate.reporting.review import gather


@pytest.fixture(scope="module")
def book():
    rows = gr.datasets.simulate_motor(3000)[["area", "fuel", "driver_age", "exposure", "claims"]]
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(rows.index % 700, "D")
    return rows.assign(start=start, year=start.year, weight=1 + rows.index % 3)


@pytest.fixture(scope="module")
def model(book):
    return gr.PoissonGLM("claims ~ area", exposure="exposure").fit(book)


def test_a_classifier_is_judged_as_its_model_is(book):
    X, events = book[["area", "fuel", "driver_age", "year"]], 1 * (book["claims"] > 0)
    labels = events.map({0: "kept", 1: "lapsed"})
    plain = gr.BinomialGLM("area").fit(X, events)
    named = gr.GLMClassifier(gr.BinomialGLM("outcome ~ area")).fit(X.assign(outcome=labels))
    piped = make_pipeline(gr.GLMClassifier(gr.BinomialGLM("area"))).fit(X, labels)
    for classifier, rows, y in [(named, X.assign(outcome=labels), None), (piped, X, labels)]:
        assert_frame_equal(
            gr.factor_table(classifier, rows, "area", y), gr.factor_table(plain, X, "area", events)
        )
        assert_frame_equal(
            gr.monitor(classifier, rows, y, by="year"), gr.monitor(plain, X, events, by="year")
        )
        assert gr.factor_table(classifier, X, "area")["actual_rate"].isna().all()
    assert_frame_equal(named.add1(X.assign(outcome=labels)), plain.add1(X, events))
    assert_frame_equal(named.influence(X, labels), plain.influence(X, events))
    other = LogisticRegression().fit(X[["driver_age"]], labels)
    found = gather({"ours": piped, "other": other}, X, labels)
    assert [own.expected.sum() for own in found.entries] == pytest.approx([events.sum()] * 2, 0.01)


def test_sample_weights_count_as_a_column_of_weights_does(book):
    given = gr.PoissonGLM("claims ~ area", exposure="exposure").fit(book, None, book["weight"])
    named = gr.PoissonGLM("claims ~ area", exposure="exposure", weights="weight").fit(book)
    for judge in (
        lambda own, **weights: gr.factor_table(own, book, "area", **weights),
        lambda own, **weights: gr.monitor(own, book, by="year", **weights),
    ):
        assert_frame_equal(judge(given, sample_weight=book["weight"]), judge(named))


def test_stability_takes_the_periods_themselves(model, book):
    wanted = gr.stability(model, book, by="year").table
    for by in (book["year"], book["year"].tolist()):
        assert_frame_equal(gr.stability(model, book, by=by).table, wanted)
    with pytest.raises(gr.DataError, match="different orders"):
        gr.stability(model, book, by=book["year"][::-1])


def test_edges_cut_dates_and_numbers_in_text(model, book):
    book = book.assign(age=book["driver_age"].astype(str))
    found = gr.explore(book, exposure="exposure", claims="claims")
    for name, edge, is_above in [
        ("start", "2021-07-01", book["start"] >= "2021-07-01"),
        ("age", 30, book["driver_age"] >= 30),
    ]:
        wanted = book["exposure"].groupby(is_above).sum().tolist()
        for table in (
            found.one_way(name, bins=[edge]),
            gr.factor_table(model, book, name, bins=[edge]),
        ):
            assert table["level"].tolist() == [f"< {edge}", f">= {edge}"]
            assert table["exposure"].tolist() == pytest.approx(wanted)
    with pytest.raises(ValueError, match="must be dates"):
        found.one_way("start", bins=[2022])


def test_add1_bands_dates_in_text_and_ranks_unlimited_covers(model, book):
    rows = book[["area", "exposure", "claims", "start"]].assign(
        text=book["start"].astype(str),
        limit=np.where(book["fuel"] == "Diesel", np.inf, 1e6),
        cover=np.where(book.index % 9, book["driver_age"], np.inf),
    )
    found = model.add1(rows).set_index("term")["statistic"]
    assert set(found.index) == {"band(start, 8)", "band(text, 8)", "C(limit)", "band(cover, 8)"}
    assert found["band(text, 8)"] == found["band(start, 8)"]


def test_a_leak_in_one_part_is_ranked_in_none():
    rows = gr.datasets.simulate_motor(5000)[["area", "fuel", "exposure", "claims", "loss"]]
    frequency, severity = gr.PoissonGLM("area", exposure="exposure"), gr.GammaGLM("loss ~ 1")
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(rows)
    reported = rows["claims"] + (rows.index % 7 == 0) * rows["claims"].clip(upper=1)
    with pytest.warns(gr.RatingWarning, match="'reported' gives the answer away"):
        found = model.add1(rows.assign(reported=reported))
    assert set(found["term"]) == {"area", "fuel"}
