"""Medina (2011), "Towards Multivariate Ratemaking: Claim Frequency Analysis Examples"."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

AGES = {"paid_12": 12, "paid_24": 24, "paid_36": 36}
CLASSES = "claims ~ C(territory) + C(driver_class)"
JOINT = f"{CLASSES} + I(accident_year - 2004) + C(age)"
OPTIONS = {"exposure": "exposure", "base_levels": {"territory": 2, "driver_class": 1}}
ULTIMATE = {"accident_year": 2004, "age": 36}

# Scenario X-01 as printed: base frequency, territories 1 and 3, classes 2 and 3, paid at 12 and 24.
PRINTED = {
    "glm": [0.05000, 1.49995, 0.80002, 2.00004, 0.75022, 0.50000, 0.80001],
    "ar1": [0.05000, 1.49992, 0.80008, 2.00012, 0.75031, 0.49998, 0.79999],
    "exchangeable": [0.05000, 1.49991, 0.80009, 2.00014, 0.75035, 0.49998, 0.79999],
}


@pytest.fixture(scope="module")
def stacked():
    policies = gr.datasets.simulate_panel(noise=False)
    return gr.stack_ages(policies[policies.accident_year >= 2004], AGES)


@pytest.fixture(scope="module")
def cells(stacked):
    keys = ["accident_year", "territory", "driver_class", "age"]
    return stacked.groupby(keys, as_index=False)[["exposure", "claims"]].sum()


def class_estimates(model, at=None):
    base = model.predict_rate({"territory": 2, "driver_class": 1}, at=at)[0]
    return [base, *model.relativities().relativity[[0, 2, 4, 5]]]


def assert_as_printed(model, name):
    table = gr.trend_and_development(model, time="accident_year", age="age")
    ours = [*class_estimates(model, ULTIMATE), *table.estimate[1:3]]
    assert_allclose(ours, PRINTED[name], rtol=0, atol=1e-5)
    assert abs(table.estimate[0]) < 5e-5


def test_the_joint_glm_has_the_printed_estimates(cells):
    assert_as_printed(gr.PoissonGLM(JOINT, **OPTIONS).fit(cells), "glm")


def test_the_gees_have_the_printed_estimates_and_ar1_wins(stacked):
    options = {"group": "subject", "time": "age", **OPTIONS}
    fits = {
        s: gr.GEE(JOINT, correlation=s, **options).fit(stacked) for s in ("ar1", "exchangeable")
    }
    for structure, model in fits.items():
        assert_as_printed(model, structure)
    assert 0 < fits["exchangeable"].qic_ - fits["ar1"].qic_ < 1


@pytest.mark.parametrize(
    ("first", "control", "printed"),
    [
        (2004, False, [0.04456, 1.49993, 0.80010, 2.00009, 0.75033]),
        (2007, False, [0.03899, 1.49999, 0.80006, 1.99986, 0.75020]),
        (2004, True, [0.04999, 1.49993, 0.80010, 2.00009, 0.75033]),
    ],
)
def test_immature_years_drag_the_base_down_unless_controlled(cells, first, control, printed):
    latest = cells.drop_duplicates(["accident_year", "territory", "driver_class"], keep="last")
    model = gr.PoissonGLM(
        CLASSES + " + C(accident_year)" * control, dispersion="pearson", **OPTIONS
    )
    model.fit(latest[latest.accident_year >= first])
    at = {"accident_year": 2004} if control else None
    assert_allclose(class_estimates(model, at), printed, rtol=0, atol=1e-5)


def test_the_table_is_the_same_whatever_the_base_age(cells):
    model = gr.PoissonGLM(JOINT, exposure="exposure", base_levels={"age": 36}).fit(cells)
    table = gr.trend_and_development(model, time="accident_year", age="age").iloc[:, 2:]
    shown = model.relativities().iloc[-4:, 2:5].to_numpy()
    assert_allclose(table, np.vstack([shown[0] - 1, shown[1:], 1 / shown[1:, [0, 2, 1]]]))
    model.set_params(base_levels={"age": 12}).fit(cells)
    again = gr.trend_and_development(model, time="accident_year", age="age").iloc[:, 2:]
    assert_allclose(again, table, atol=1e-9)


@pytest.mark.parametrize(
    "right",
    [
        "territory",
        "C(accident_year)",
        "log(accident_year)",
        "I(accident_year / 10)",
        "accident_year * C(age)",
        "bs(accident_year, df=4)",
    ],
)
def test_only_a_line_in_time_is_a_trend(cells, right):
    with pytest.raises(gr.FormulaError, match="'accident_year' in one term"):
        gr.trend_and_development(
            gr.PoissonGLM(f"claims ~ {right}", dispersion=1).fit(cells), time="accident_year"
        )


def test_a_one_off_event_is_absorbed_and_held_at_zero(cells):
    recall = (cells.accident_year == 2008) & (cells.territory == 1)
    rows = cells.assign(recall=1 * recall, claims=cells.claims * (1 + recall))
    model = gr.PoissonGLM(f"{JOINT} + recall", **OPTIONS).fit(rows)
    before, at = rows.copy(), {"recall": 0, "age": 36, "accident_year": 2011.5}
    truth = 0.05 * rows.territory.map({1: 1.5, 2: 1, 3: 0.8})
    truth *= rows.driver_class.map({1: 1, 2: 2, 3: 0.75})
    assert_allclose(model.predict_rate(rows, at=at), truth, rtol=1e-3)
    priced, assigned = rows.drop(columns=list(at)), rows.assign(**at)
    assert_allclose(model.predict(priced, at=at), model.predict(assigned))
    assert_allclose(model.predict_interval(priced, at=at), model.predict_interval(assigned))
    simulated = model.simulate(priced, at=at, n_trials=2)
    assert simulated.expected == pytest.approx(model.predict(assigned).sum())
    pd.testing.assert_frame_equal(rows, before)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"ages": 36}, "Did you mean 'age'"),
        ({"claims": 0}, "does not use"),
        ({"age": [12, 36]}, "one value a column"),
        ({"age": 48}, "not seen in fit: 48"),
        ({"accident_year": None}, "'accident_year'"),
    ],
)
def test_a_wrong_held_value_is_refused(cells, at, message):
    with pytest.raises(gr.DataError, match=message):
        gr.PoissonGLM(JOINT, **OPTIONS).fit(cells).predict(cells, at=at)
