"""Edits, rebalancing and banding, against figures worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture(scope="module")
def zones():
    """Rates of 0.5, 1.5 and 0.2 on exposures of 8, 2 and 5."""
    return pd.DataFrame({"zone": list("ABC"), "years": [8, 2, 5], "claims": [4, 3, 1]})


@pytest.fixture(scope="module")
def plan(zones):
    return gr.PoissonGLM("claims ~ zone", exposure="years").fit(zones).to_plan()


@pytest.fixture(scope="module")
def wide(policies):
    formula = "claims ~ garage * fuel + band(power, [6]) + bs(age, df=4) + log(density)"
    return gr.PoissonGLM(formula, exposure="years").fit(policies).to_plan()


@pytest.mark.parametrize(
    ("change", "rates"),
    [
        ({"set": {"B": 2}}, [0.5, 1.0, 0.2]),
        ({"cap": (0.5, 2.5)}, [0.5, 1.25, 0.25]),
        ({"cap": (None, 2)}, [0.5, 1.0, 0.2]),
        ({"merge": ["B", "C"]}, [0.5, 4 / 7, 4 / 7]),
        ({"base": "B"}, [0.5, 1.5, 0.2]),
        ({"base": "B", "round": 1}, [0.45, 1.5, 0.15]),
        ({"set": {"A": 1.005, "B": 0.125}, "round": 2}, [0.505, 0.065, 0.2]),
        ({"base_rate": 1}, [1, 3, 0.4]),
        ({"fixed_expense": 0.1, "variable_expense": 0.15, "profit": 0.05}, [0.75, 2, 0.375]),
        ({"minimum_premium": 0.3}, [0.5, 1.5, 0.3]),
    ],
)
def test_an_edit_gives_these_rates_in_every_form(plan, zones, agrees_everywhere, change, rates):
    agrees_everywhere(plan.edit("zone", **change), zones, rates, rates * zones["years"])
    assert_allclose(plan.predict_rate(zones), [0.5, 1.5, 0.2])
    assert plan.edits.empty


def test_a_new_base_level_moves_the_base_rate(plan):
    rebased = plan.edit("zone", base="B")
    assert rebased.base_rate == pytest.approx(1.5)
    assert_allclose(rebased.tables["zone"]["relativity"], [1 / 3, 1, 0.4 / 3])


def test_the_record_says_what_was_done_and_survives_saving(plan, zones, copies):
    edited = plan.edit("zone", set={"B": 2}, note="thin data").rebalance(zones, to=plan)
    assert edited.edits.iloc[0].tolist() == ["set", "zone", "'B' from 3 to 2", "thin data"]
    assert edited.edits["detail"][1] == "by 1.14286, from a total of 7.00 to 8.00"
    for copy in copies(edited):
        pd.testing.assert_frame_equal(copy.edits, edited.edits)


def test_changing_a_copy_of_a_table_changes_no_price(plan, zones):
    table = plan.tables["zone"]
    table.loc[1, "relativity"] = 9
    assert plan.predict_rate(zones)[1] == pytest.approx(1.5)
    with pytest.raises(AttributeError):
        plan.base_rate = 1


def test_an_added_level_is_priced(plan):
    assert plan.edit("zone", add={"D": 4}).predict_rate({"zone": "D"}) == pytest.approx(2)
    assert plan.edit("zone", add={None: 4}).predict_rate({"zone": None}) == pytest.approx(2)


def test_bands_cells_and_slopes_are_set_by_what_users_would_call_them(wide):
    def value(plan, table, level):
        return plan.tables[table].set_index("level")["relativity"][level]

    for level in (7, ">= 6"):
        assert value(wide.edit("power", set={level: 2}), "band(power, [6])", ">= 6") == 2
    for cell in ((True, "petrol"), "True:petrol"):
        assert value(wide.edit("garage:fuel", set={cell: 2}), "garage:fuel", "True:petrol") == 2
    steeper = wide.edit("density", set={"per unit": 1.1})
    assert value(steeper, "log(density)", "per unit") == pytest.approx(1.1)


def test_the_relativity_of_a_missing_number_can_be_set(gappy):
    plan = gr.PoissonGLM("claims ~ age", missing="level").fit(gappy).to_plan()
    edited = plan.edit("age", set={None: 2})
    assert edited.predict({"age": None}) == pytest.approx(2 * plan.base_rate)
    assert edited.predict({"age": 40}) == plan.predict({"age": 40})


def test_rounding_a_whole_plan_leaves_its_curves(wide):
    rounded = wide.edit(round=2)
    assert rounded.edits["table"].tolist() == ["garage", "fuel", "garage:fuel", "band(power, [6])"]
    assert rounded.tables["log(density)"].equals(wide.tables["log(density)"])


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("zoen", {"round": 2}, "Did you mean 'zone'"),
        ("zone", {"set": {"Z": 1}}, "no level 'Z'"),
        ("zone", {"set": {"B": -1}}, "cannot hold -1"),
        ("zone", {"set": {"B": np.nan}}, "finite number"),
        ("zone", {"set": {"B": "1.2"}}, "finite number"),
        ("zone", {"add": {"B": 1}}, "has 'B' already"),
        ("zone", {"merge": ["B", "B"]}, "two or more"),
        ("zone", {"cap": (2, 1)}, "lower limit"),
        ("zone", {"round": 0}, "would price 'C' of zone at 0"),
        ("zone", {}, "Say what to change"),
        (None, {"set": {"B": 1}}, "Name the table"),
        (None, {"variable_expense": 25}, "shares of the premium"),
        (None, {"fixed_expense": -1}, "0 or more"),
        (None, {"base_rate": 0}, "cannot be 0"),
    ],
)
def test_a_wrong_edit_is_refused(plan, table, change, message):
    with pytest.raises(ValueError, match=message):
        plan.edit(table, **change)


def test_a_curve_must_be_banded_before_it_is_capped(wide):
    with pytest.raises(gr.DataError, match=r"with band\(\)"):
        wide.edit("age", cap=(0.5, 2))


def test_rebalancing_meets_each_kind_of_target(plan, zones):
    edited, book = plan.edit("zone", set={"B": 2}), zones.assign(premium=[5, 5, 2])
    targets = [
        ({"to": plan}, 8),
        ({"to": plan, "change": 0.25}, 10),
        ({"change": -0.5}, 3.5),
        ({"to": "premium"}, 12),
        ({"to": 70}, 70),
    ]
    for target, total in targets:
        balanced = edited.rebalance(book, **target)
        assert balanced.predict(book).sum() == pytest.approx(total, rel=1e-13)
        assert balanced.tables["zone"].equals(edited.tables["zone"])
    with pytest.raises(ValueError, match="Give the target"):
        edited.rebalance(book)


def test_rebalancing_allows_for_the_minimum_premium(plan, zones):
    floored = plan.edit(minimum_premium=0.4)
    assert_allclose(floored.rebalance(zones, to=8).predict_rate(zones), [3 / 7, 9 / 7, 0.4])
    with pytest.raises(gr.DataError, match="6.00 with a base rate of 0"):
        floored.rebalance(zones, to=5)


@pytest.mark.parametrize("options", [{"family": "gaussian"}, {"family": "binomial"}])
def test_other_links_rebalance_by_a_flat_load(policies, agrees_everywhere, options):
    model = gr.GLM("I(claims > 0) ~ area + age", **options).fit(policies)
    plan, prices = model.to_plan().edit("area", base="C"), 1.1 * model.predict(policies[:5])
    agrees_everywhere(plan.rebalance(policies, change=0.1), policies[:5], prices, prices)
    assert plan.edit(base_rate=0.3).base_rate == pytest.approx(0.3)


def test_an_edit_that_makes_a_price_negative_warns(zones):
    plan = gr.GLM("claims ~ zone", family="gaussian").fit(zones).to_plan()
    with pytest.warns(gr.RatingWarning, match="negative in 1 row"):
        plan.edit("zone", set={"B": -9}).predict({"zone": "B"})


def test_a_band_takes_the_mean_effect_and_the_plan_states_the_error():
    table = pd.DataFrame({"x": [0, 1, 2, 3], "years": [1, 1, 3, 1], "claims": [1, 2, 12, 8]})
    plan = gr.PoissonGLM("claims ~ x", exposure="years").fit(table).to_plan()  # the rate is 2 ** x
    banded = plan.band("x", [2], table)
    assert_allclose(
        banded.tables["band(x)"][["relativity", "exposure"]], [[2**0.5, 2], [2**2.25, 4]]
    )
    errors = np.abs(2 ** np.array([0.5, -0.5, 0.25, -0.75]) - 1)
    stated = banded.approximations.iloc[0]
    assert stated["largest_error"] == pytest.approx(errors.max())
    assert stated["mean_error"] == pytest.approx(np.average(errors, weights=table["years"]))


def test_a_band_for_each_value_is_exact_in_every_kind_of_term(gappy, agrees_everywhere):
    formula = "claims ~ cr(age, df=4) + area:fuel:age + I(age ** 2):value"
    model = gr.PoissonGLM(formula, exposure="years", missing="level", unseen="mean")
    with pytest.warns(gr.RatingWarning):
        model.fit(gappy)
    banded = model.to_plan().band("age", range(19, 80), gappy)
    assert banded.approximations["largest_error"][0] < 1e-12
    rows = gappy[:30]
    agrees_everywhere(banded, rows, model.predict_rate(rows), model.predict(rows))


@pytest.mark.parametrize(
    ("column", "bands", "message"),
    [
        ("fuel", 3, "no curve of 'fuel'"),
        ("agee", 3, "Did you mean 'age'"),
        ("age", [5, 30], "no exposure where 'age' is '< 5'"),
        ("age", [40, 30], "increase"),
        ("age", 1, "2 or more"),
    ],
)
def test_wrong_banding_is_refused(wide, policies, column, bands, message):
    with pytest.raises(ValueError, match=message):
        wide.band(column, bands, policies)


def test_exposure_can_be_taken_from_another_book(plan):
    book = {"zone": ["A", "B", "B"], "years": [1, 2, 4]}
    assert plan.with_exposure(book).tables["zone"]["exposure"].tolist() == [1, 6, 0]
