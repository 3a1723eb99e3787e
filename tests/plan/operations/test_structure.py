"""Tables added, dropped and split, and single perils: an edit changes only what it names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr

GROUP = "group(area, {'Rural': ['A', 'B', 'C']})"


@pytest.fixture(scope="module")
def grouped(policies):
    formula = f"claims ~ {GROUP} * garage + band(age, [30, 60])"
    return gr.PoissonGLM(formula, exposure="years").fit(policies).to_plan()


@pytest.fixture(scope="module")
def perils(policies):
    model = gr.PoissonGLM("claims ~ area + fuel", exposure="years")
    return gr.MultiPeril({"fire": model, "wind": model}).fit(policies).to_plan()


def by_peril(plan, book):
    steps = plan.explain(book)
    return {name: steps[f"{name}: rate"] * book["years"] for name in ("fire", "wind")}


def test_setting_a_member_moves_only_that_member(grouped, policies, copies):
    edited = grouped.edit("area", set={"B": 1.5})
    for plan in [edited, *copies(edited)]:
        ratio = plan.predict(policies) / grouped.predict(policies)
        assert_allclose(ratio, np.where(policies["area"] == "B", 1.5, 1))
    assert "'Rural' ('A', 'B', 'C')" in grouped.edit("area", set={"Rural": 2}).edits["detail"][0]
    with pytest.raises(gr.DataError, match="shares its row .* with 'B', 'C'"):
        grouped.edit("area", merge=["A", "D"])
    with pytest.raises(gr.DataError, match=r"31 and 32 are both in the row '\[30, 60\)'"):
        grouped.edit("age", set={31: 1.0, 32: 2.0})


@pytest.mark.parametrize(
    ("column", "split", "levels"),
    [
        ("area", "Rural", ["A", "B", "C", "D"]),
        ("area", ["B"], ["Rural", "B", "D"]),
        ("area", {"North": ["A", "C"]}, ["Rural", "North", "D"]),
        ("age", [21, 45], ["< 21", "[21, 30)", "[30, 45)", "[45, 60)", ">= 60"]),
    ],
)
def test_a_split_makes_rows_and_moves_no_price(column, split, levels, grouped, policies):
    plan = grouped.edit(column, split=split)
    assert plan.tables[plan.edits["table"][0]]["level"].tolist() == levels
    assert_array_equal(plan.predict(policies), grouped.predict(policies))


@pytest.mark.parametrize(
    ("column", "split"), [("area", "D"), ("area", "Z"), ("age", 30), ("area", {"N": ["A", "D"]})]
)
def test_what_cannot_be_split_is_refused(column, split, grouped):
    with pytest.raises(gr.DataError):
        grouped.edit(column, split=split)


def test_an_added_table_multiplies_the_rate_under_any_link(grouped, perils, policies):
    chance = gr.BinomialGLM("garage ~ area").fit(policies).to_plan()
    for plan in (grouped, perils, chance):
        added = plan.add_table("power", {"4-5": 1.0, "6+": 0.8}, note="=1+1")
        ratio = added.predict(policies) / plan.predict(policies)
        assert_allclose(ratio, np.where(policies["power"] > 5, 0.8, 1))
        assert set(added.edits["note"]) == {"=1+1"}
    with pytest.raises(gr.DataError, match="would count twice"):
        perils.add_table("fuel", {"diesel": 1, "petrol": 1})


def test_a_dropped_table_keeps_the_base_rate_or_the_total(grouped, policies):
    plan = grouped.edit(fixed_expense=0.1, minimum_premium=0.9)
    assert plan.drop_table("age").base_rate == plan.base_rate
    dropped = plan.drop_table("age", policies)
    assert "age" not in dropped.columns
    assert dropped.predict(policies).sum() == pytest.approx(plan.predict(policies).sum(), 1e-12)


def test_a_change_to_one_peril_moves_no_other(perils, policies):
    before = by_peril(perils, policies)
    total, edited = before["wind"].sum(), perils.edit("area", set={"B": 3}, peril="wind")
    totals = {
        perils.edit(base_rate=perils.base_rate, peril="wind"): 2 * total,
        perils.add_table("garage", {True: 2, False: 2}, peril="wind"): 2 * total,
        perils.drop_table("area", policies, peril="wind"): total,
        perils.rebalance(policies, to={"wind": 500}): 500,
        perils.rebalance(policies, change={"wind": 0.1}): 1.1 * total,
        edited.edit(round=1, peril="wind").rebalance(policies, to={"wind": perils}): total,
    }
    for plan, wanted in totals.items():
        after = by_peril(plan, policies)
        assert_array_equal(after["fire"], before["fire"])
        assert after["wind"].sum() == pytest.approx(wanted, 1e-12)
    with pytest.raises(gr.DataError, match="no peril 'wnid'. Did you mean 'wind'"):
        perils.edit(round=1, peril="wnid")


def test_labels_are_kept_and_change_no_name(grouped, copies):
    plan = grouped.label({"age": "=Age"}).edit(round=2)
    assert list(plan.tables) == list(grouped.tables)
    assert [copy.labels for copy in copies(plan)] == [{"age": "=Age"}] * 3
    with pytest.raises(gr.DataError, match="Did you mean 'age'"):
        plan.label({"agee": "Age"})


def test_dropping_a_table_says_that_its_column_is_still_crossed():
    tables = {"sex": {"F": 1, "M": 1.2}, ("sex", "zone"): {("F", "A"): 1, ("M", "A"): 1.1}}
    plan = gr.RatingPlan.from_tables(100, tables)
    with pytest.warns(gr.RatingWarning, match="still depend on sex, through 'sex:zone'"):
        assert list(plan.drop_table("sex").tables) == ["sex:zone"]
    assert not plan.drop_table("sex:zone").drop_table("sex").tables
