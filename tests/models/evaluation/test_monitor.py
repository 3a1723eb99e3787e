import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(12_000, random_state=5)


@pytest.fixture(scope="module")
def model(motor):
    return gr.PoissonGLM("claims ~ area + band(driver_age, [26])", exposure="exposure").fit(motor)


def test_a_change_of_level_and_a_change_of_mix_are_told_apart(model, motor):
    towns = motor[(motor.area >= "D") | (motor.index % 4 == 0)]
    years = {2023.0: motor, 2024.0: motor.assign(claims=2 * motor.claims), 2025.0: towns}
    book = pd.concat(years, names=["year"]).reset_index("year")
    table = gr.monitor(model, book, by="year")
    assert list(map(str, table.period)) == ["2023", "2024", "2025"]
    assert (table.ratio_low > 1).tolist() == [False, True, False]
    for row, rows in zip(table.itertuples(), years.values(), strict=True):
        expected = model.predict(rows)
        assert row.ratio == pytest.approx(rows.claims.sum() / expected.sum())
        assert row.gini == pytest.approx(
            gr.gini_index(rows.claims, expected, exposure=rows.exposure).value
        )
    before, now = (
        t.groupby("area", observed=True).exposure.sum() / t.exposure.sum() for t in (motor, towns)
    )
    assert_allclose(table.psi, [0, 0, ((now - before) * np.log(now / before)).sum()], atol=1e-9)
    assert table.psi_column[2] == "area"


def test_the_interval_covers_a_right_model(model, motor):
    book = pd.concat([motor] * 5, ignore_index=True)
    book["claims"] = np.random.default_rng(0).poisson(model.predict(book))
    table = gr.monitor(model, book, by=book.index % 100)
    assert 0.9 <= ((table.ratio_low < 1) & (table.ratio_high > 1)).mean() < 1


def test_each_peril_is_followed_in_a_model_and_in_its_plan(motor):
    book = motor.assign(
        fire=motor.claims * (motor.index % 2), theft=motor.claims * (1 - motor.index % 2)
    )
    model = gr.MultiPeril(
        gr.TweedieGLM("{peril} ~ fuel"), exposure="exposure", perils=["fire", "theft"]
    )
    model.fit(book)
    book["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(book.index % 1095, "D")
    book.loc[book.day.dt.year == 2023, "theft"] *= 3
    table = gr.monitor(model, book, by="day").set_index(["peril", "period"])
    sums = book.groupby(book.day.dt.year).theft.sum()
    assert_allclose(table.actual["theft"], sums)
    assert table.ratio_low["theft", "2023"] > 1.5 > table.ratio_high["fire", "2023"]
    assert_allclose(table.expected["(total)"], table.expected["fire"] + table.expected["theft"])
    assert_allclose(gr.monitor(model.to_plan(), book, by="day").ratio, table.ratio)


def test_a_period_without_claims_has_no_gini_and_one_period_is_refused(model, motor):
    assert gr.monitor(model, motor, by=motor.claims > 0).gini.isna().tolist() == [True, False]
    with pytest.raises(gr.DataError, match="'year' has only one value"):
        gr.monitor(model, motor.assign(year=2024), by="year")
    with pytest.raises(gr.DataError, match="identifier"):
        gr.monitor(model, motor, by=motor.policy_id.astype(str))
