"""The structures that composite, credibility and mixed models need, against plain arithmetic."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.plan.core.parts import Part, Peril, PlanTariff
from glmrate.plan.operations import combining
from glmrate.plan.operations.from_model import group_table


def plan_of(part, exposure="years"):
    return gr.RatingPlan(PlanTariff([Peril([part], exposure)]))


def fitted(model, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.RatingWarning)
        return model.fit(table)


@pytest.fixture
def rows():
    columns = {"state": list("NNNSW"), "town": list("abzab"), "x": [1, 2, 3, 4, 5.0]}
    return pd.DataFrame(columns | {"prior": [2, 1, 0, 1, 1], "years": 0.5})


def nested():
    states = group_table(["state"], [("N",), ("S",)], [2, 3], new=1)
    towns = group_table(["state", "town"], [("N", "a"), ("N", "b"), ("S", "b")], [5, 7, 11], new=1)
    return combining.with_tables(Part("log", 0.1, []), [states, towns])


def test_a_new_child_gets_its_parents_value_without_a_warning(rows, agrees_everywhere):
    plan, rates = plan_of(nested()), np.array([1, 1.4, 0.2, 0.3, 0.1])
    assert list(plan.tables) == ["state", "state:town"]
    assert_allclose(plan.predict_rate(rows), rates)
    agrees_everywhere(plan, rows, rates, rates / 2)


def test_a_slope_for_each_group(rows, agrees_everywhere):
    slopes = group_table(["state"], [("N",), ("S",)], [0.1, -0.2], new=0.05, slope_of=["x"])
    rates = 2 * np.exp([0.1, 0.2, 0.3, -0.8, 0.25])
    agrees_everywhere(plan_of(Part("log", 2, [slopes])), rows, rates, rates / 2)


def test_a_column_of_prior_rates_multiplies(rows, agrees_everywhere):
    table = group_table(["state"], [("N",), ("S",)], [2, 0], new=1)
    plan = plan_of(Part("log", 1, [table], multipliers=["prior"]))
    rates = np.array([4, 2, np.nan, 0, np.nan])
    agrees_everywhere(plan, rows.assign(prior=[2, 1, 0, 1, -1]), rates, rates / 2)
    assert_allclose(plan._held({"prior": 3}).predict_rate(rows[["state"]]), [6, 6, 6, 0, 3])


def test_amounts_are_added_after_relativities_are_multiplied(rows, agrees_everywhere):
    states = group_table(["state"], [("N",), ("S",)], [2, 3], new=1)
    towns = replace(group_table(["town"], [("a",), ("b",)], [-1, 4], new=0), added=True)
    plan, rates = plan_of(Part("log", 10, [states, towns])), np.array([19, 24, 20, 29, 14])
    agrees_everywhere(plan, rows, rates, rates / 2)
    agrees_everywhere(plan.edit("town", base="b"), rows, rates, rates / 2)
    assert_allclose(plan._held({"town": "b"}).predict_rate(rows[["state"]]), [24, 24, 24, 34, 14])
    assert_allclose(plan.rebalance(rows, change=1).predict_rate(rows), 2 * rates)


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
@pytest.mark.parametrize("missing", ["raise", "level"])
def test_frequency_times_severity_is_one_set_of_tables(
    policies, gappy, unseen_levels, one_by_one, agrees_everywhere, unseen, missing
):
    table, options = (
        gappy if missing == "level" else policies,
        {"unseen": unseen, "missing": missing},
    )
    formula = (
        "claims ~ area * fuel + band(age, [26, 40]) + C(power) + log(density) + bs(value, df=3)"
    )
    frequency = fitted(gr.PoissonGLM(formula, exposure="years", **options), table)
    formula = (
        "loss ~ lump(area, 0.25) + fuel * band(age, [40, 65]) + C(power) + log(density)"
        " + bs(value, df=3) + garage"
    )
    claims = table[(table["claims"] > 0) & (table["power"] != 8) & (table["value"] < 8)]
    severity = fitted(gr.GammaGLM(formula, exposure="claims", **options), claims)
    plan = gr.RatingPlan(combining.multiply(frequency._as_tariff(), severity._as_tariff(), 1.2))
    assert [name for name in plan.tables if ":" not in name] == [
        *("area", "fuel", "band(age)", "C(power)", "log(density)"),
        *("bs(value, df=3)", "bs(value, df=3) (2)", "garage"),
    ]
    assert plan.tables["band(age)"]["to"][:4].tolist() == [26, 40, 65, np.inf]
    assert plan.tables["fuel"]["exposure"].sum() == pytest.approx(table["years"].sum())
    rates = 1.2 * np.prod(
        [one_by_one(m.predict_rate, unseen_levels) for m in (frequency, severity)], 0
    )
    agrees_everywhere(plan, unseen_levels, rates, rates * unseen_levels["years"].to_numpy())


def test_several_factors_of_one_column_multiply(policies, agrees_everywhere):
    formulas = [
        "claims ~ area",
        "claims ~ lump(area, 0.25):fuel + fixed(area, {'B': 2}) + area:age",
    ]
    a, b = (fitted(gr.PoissonGLM(formula), policies) for formula in formulas)
    plan, rows = gr.RatingPlan(combining.multiply(a._as_tariff(), b._as_tariff())), policies[:20]
    rates = a.predict(rows) * b.predict(rows)
    agrees_everywhere(plan, rows, rates, rates)


@pytest.mark.parametrize("exposure", [None, "years"])
def test_a_chance_of_a_claim_times_severity(policies, agrees_everywhere, exposure):
    chance = gr.BinomialGLM("I(claims > 0) ~ area + age", exposure=exposure).fit(policies)
    severity = gr.GammaGLM("loss ~ area").fit(policies[policies["loss"] > 0])
    plan = gr.RatingPlan(combining.multiply(chance._as_tariff(), severity._as_tariff(), 1.2))
    assert list(plan.tables) == ["frequency: area", "frequency: age", "severity: area"]
    rows = policies[:9]
    cost = 1.2 * severity.predict(rows)
    agrees_everywhere(plan, rows, chance.predict_rate(rows) * cost, chance.predict(rows) * cost)


def test_perils_add_up_each_on_its_own_exposure(rows, agrees_everywhere):
    fire, theft = plan_of(nested()), plan_of(Part("identity", 4, []), exposure="prior")
    plan = gr.RatingPlan(combining.add({"fire": fire._tariff, "theft": theft._tariff}))
    assert plan.base_rate == pytest.approx(4.1)
    rates, prices = fire.predict_rate(rows) + 4, fire.predict(rows) + np.array([8, 4, 0, 4, 4])
    agrees_everywhere(plan, rows, rates, prices)
    loaded = plan.edit(fixed_expense=1, minimum_premium=2)  # per policy, with no common exposure
    agrees_everywhere(loaded, rows, rates + 1, np.maximum(prices + 1, 2))


def test_a_peril_need_not_price_a_policy_that_it_does_not_cover(rows, in_sql):
    theft = plan_of(Part("log", 2.0, [], offsets=["log(prior)"]), exposure="prior")
    plan = gr.RatingPlan(combining.add({"fire": plan_of(nested())._tariff, "theft": theft._tariff}))
    prices = [8.5, 2.7, 0.1, 2.15, 2.05]
    assert_allclose(plan.predict(rows), prices)
    assert_allclose(plan.explain(rows)["expected"], prices)
    result = in_sql(plan, rows, expected="expected")
    assert_allclose(result["expected"], prices)
    assert result["rate"].isna().tolist() == [False, False, True, False, False]


def test_a_peril_can_use_the_log_of_another_plans_price(policies, agrees_everywhere):
    first = gr.BinomialGLM("I(claims > 0) ~ area + age", exposure="years").fit(policies)
    table = policies.assign(z=np.log(first.predict_rate(policies)))
    second = gr.TweedieGLM("loss ~ fuel + z", exposure="years").fit(table)
    stages = {"z": first._as_tariff()}
    water = combining.with_instruments(second._as_tariff(), stages)
    plan = gr.RatingPlan(combining.add({"water": water, "fire": first._as_tariff()}))
    rates, prices = (
        sum(getattr(m, f)(table[:9]) for m in (first, second)) for f in ("predict_rate", "predict")
    )
    agrees_everywhere(plan, policies[:9], rates, prices)
    edited = plan.edit("fire: area", set={"B": 9})
    assert edited.tables["z: area"].equals(plan.tables["z: area"])


def test_tables_that_are_not_exact_state_their_error(rows, copies):
    plan = plan_of(Part("log", 1.0, []), exposure="prior")
    stated = plan._stating("posterior mean", np.array([2.5, 1, 0, 0.8, 1]), rows)
    for copy in copies(stated):
        assert copy.approximations.iloc[0].tolist() == pytest.approx(["posterior mean", 0.25, 0.13])
