"""Plans side by side, and what drives the change between them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

nan = np.nan
CURRENT = gr.RatingPlan.from_tables(
    100, {"age": {"18-25": 2.0, "26+": 1.0}, "zone": {"A": 1.0, "B": 1.5}}, exposure="years"
)
PROPOSED = gr.RatingPlan.from_tables(
    200,
    {
        "age": {"[18, 21)": 1.5, "[21, 60)": 1.0, ">= 60": 0.5},
        "zone": {"B": 1.0, "A": 0.5, "C": 2.0},
        "alarm": {True: 0.9, False: 1.0},
    },
    exposure="years",
)
BOOK = pd.DataFrame(
    {
        "age": [19, 23, 30, 70],
        "zone": list("BABA"),
        "alarm": [False, False, True, False],
        "years": [1, 2, 4, 0.5],
    },
    index=list("wxyz"),
)


def test_plans_stand_on_common_bands_and_one_base():
    table = gr.compare_plans(CURRENT, PROPOSED, indicated=CURRENT.edit("zone", base="B"), X=BOOK)
    assert table["factor"].tolist() == ["age"] * 4 + ["zone"] * 3 + ["alarm"] * 2
    assert table["level"].tolist() == ["18-20", "21-25", "26-59", "60+", *"ABC", True, False]
    assert_allclose(table["current"], [2, 2, 1, 1, 1, 1.5, nan, 1, 1])
    assert_allclose(table["indicated"], table["current"])
    assert_allclose(table["selected"], [1.5, 1, 1, 0.5, 1, 2, 4, 0.9, 1])
    assert_allclose(table["change"], [-0.25, -0.5, 0, -0.5, 0, 1 / 3, nan, -0.1, 0])
    assert_allclose(table["exposure"], [1, 2, 4, 0.5, 2.5, 5, 0, 4, 3.5])
    lines = gr.plot.compare_plans(table, "age").lines
    assert any(np.array_equal(line.get_ydata(), [1.5, 1, 1, 0.5]) for line in lines)
    assert gr.plot.compare_plans(table).get_yticklabels()[-1].get_text() == "age"


def test_a_curve_is_shown_in_the_other_plans_bands(policies):
    current = gr.RatingPlan.from_tables(1, {"age": {"< 40": 1.0, "40+": 0.8}})
    model = gr.PoissonGLM("claims ~ log(age) + value + fuel:garage", exposure="years").fit(policies)
    table = gr.compare_plans(current, model, X=policies).set_index("factor")
    medians = policies.groupby(policies["age"] >= 40)["age"].median()
    rates = model.predict_rate(policies.iloc[[0, 0]].assign(age=medians.to_numpy()))
    assert_allclose(table.loc["age", "selected"], rates / rates[0])
    assert_allclose(table.groupby("factor")["exposure"].sum(), policies["years"].sum())
    slope = gr.compare_plans(current, model).set_index("factor").loc["value"]
    assert slope["selected"] == pytest.approx(model.to_plan().tables["value"]["relativity"][0])


def test_the_drivers_name_the_factor_that_moved():
    proposed = CURRENT.edit("zone", set={"B": 3.0}).edit("age", base="18-25")
    rows = gr.dislocation(CURRENT, proposed, BOOK).drivers(1)
    share = 900 / 1350  # of today's premium, in zone B
    assert rows[["side", "policy", "factor", "level"]].to_numpy().tolist() == [
        ["increase", "w", "(overall level)", ""],
        ["increase", "w", "zone", "B"],
    ]
    assert_allclose(1 + rows["effect"], [2**share, 2 ** (1 - share)])


def test_the_drivers_multiply_to_the_change(policies):
    parts = {
        "a": gr.PoissonGLM("claims ~ area + log(age)", exposure="years"),
        "b": gr.GLM("value ~ fuel + power", family="gaussian"),
    }
    old = gr.PoissonGLM("claims ~ area", exposure="years").fit(policies).to_plan()
    new = gr.MultiPeril(parts).fit(policies).to_plan().edit(fixed_expense=0.2)
    new = new.rebalance(policies, to=old)
    result = gr.dislocation(old, new, policies, cap=0.2)
    rows = result.drivers(5)
    policy = rows.assign(ratio=1 + rows["effect"]).groupby("policy")
    assert_allclose(policy["ratio"].prod(), 1 + policy["change"].first())
    assert policy.ngroups == 10
    assert "(other)" not in set(rows["factor"])
    assert len(gr.plot.drivers(result, 5).patches) == 2 * rows["factor"].nunique()
    with pytest.raises(gr.DataError, match="both prices as plans"):
        gr.dislocation("value", new, policies).drivers()


def test_dislocation_by_two_columns():
    table = gr.dislocation(CURRENT, PROPOSED, BOOK).by(["zone", "alarm"])
    assert table["level"].tolist() == ["A:False", "B:False", "B:True"]
    assert table["zone"].tolist() == list("ABB")
    assert_allclose(table[["old", "new"]], [[450, 225], [300, 300], [600, 720]])
