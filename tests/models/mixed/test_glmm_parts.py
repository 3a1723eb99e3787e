"""The GLMM as a part of the composite models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

RIGHT = "fuel + (1 | region)"


@pytest.fixture(scope="module")
def book():
    return gr.datasets.simulate_motor(20_000)


def test_frequency_times_severity(book):
    frequency = gr.GLMM(RIGHT, exposure="exposure")
    severity = gr.GLMM("fuel + (1 | vehicle_group)", family="gamma")
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(book, book.loss)
    claims, quotes = book[book.claims > 0], book[:50].assign(region="new")
    frequency.fit(book, book.claims)
    severity.set_params(exposure="claims").fit(claims, claims.loss)
    assert_allclose(
        model.predict(quotes), frequency.predict(quotes) * severity.predict_rate(quotes)
    )


def test_perils_add_up(book):
    part = gr.GLMM(RIGHT, family=gr.Tweedie(1.5), exposure="exposure")
    losses = book[[]].assign(small=book.loss.clip(upper=1000), large=(book.loss - 1000).clip(0))
    expected = sum(part.fit(book, losses[peril]).predict(book) for peril in losses)
    assert_allclose(gr.MultiPeril(part).fit(book, losses).predict(book), expected)


@pytest.fixture(scope="module")
def grouped():
    rng, n = np.random.default_rng(0), 900
    table = pd.DataFrame({"g": rng.integers(12, size=n), "fuel": rng.choice(["d", "p"], n)})
    effects = np.exp(rng.normal(0, 0.5, (2, 12)))[:, table["g"]]
    table["claims"] = rng.poisson(effects[0]) * (table["g"] != 3)
    return table.assign(loss=rng.gamma(2 * table["claims"], 100 * effects[1]))


@pytest.mark.parametrize("frequency", [gr.GLMM("fuel + (1 | g)"), gr.BuhlmannStraub("g")])
@pytest.mark.parametrize(
    "severity", [gr.GLMM("(1 | g)", family="gamma"), gr.BuhlmannStraub("g"), gr.GammaGLM("1")]
)
def test_relativities_with_groups_multiply_to_the_rate(grouped, frequency, severity):
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims")
    table = model.fit(grouped, grouped["loss"]).relativities().set_index(["factor", "level"])
    rows = pd.DataFrame({"g": [*range(12), "(new group)"], "fuel": "p"})
    rates = model.base_rate_ * table["relativity"].get(("fuel", "p"), 1) * table["relativity"]["g"]
    assert list(rates.index) == list(rows["g"])
    assert_allclose(rates, model.predict_rate(rows), rtol=1e-10)


def test_a_peril_lists_its_groups(grouped):
    each = gr.HierarchicalCredibility(["fuel", "g"], k={"fuel": 5, "g": 5})
    model = gr.MultiPeril(each).fit(grouped, {"fire": grouped["loss"]})
    table = model.relativities().set_index("level")["relativity"]
    rate = model.estimators_["fire"].collective_ * table["p"] * table["p:7"]
    assert_allclose(model.predict_rate({"fuel": "p", "g": 7}), rate, rtol=1e-10)


def test_amounts_of_a_mixed_part_are_not_multiplied(grouped):
    severity = gr.MinimumBias("C(g) + fuel", structure="mixed", additive=["fuel"])
    model = gr.FrequencySeverity(gr.PoissonGLM("fuel"), severity=severity, claims="claims")
    with pytest.warns(gr.RatingWarning, match="no claims"):
        table = model.fit(grouped, grouped["loss"]).relativities()
    assert table["relativity"].isna().all()
    assert table.attrs["scale"] == "no product"


def test_every_way_to_predict_takes_at(grouped):
    split = gr.FrequencySeverity(
        gr.GLMM("(1 | g)"), severity=gr.BuhlmannStraub("g"), claims="claims"
    )
    lines = gr.RegressionCredibility("loss ~ fuel", group="g", center=True, k=5).fit(grouped)
    perils = gr.MultiPeril(split).fit(grouped, {"fire": grouped["loss"]})
    split.fit(grouped, grouped["loss"])
    rows = grouped[["fuel", "claims"]][:5]
    for predict in (
        split.predict_frequency,
        split.predict_severity,
        split.severity_.predict_interval,
        lines.predict_interval,
        perils.predict_perils,
    ):
        assert_allclose(predict(rows, at={"g": 7}), predict(rows.assign(g=7)))
