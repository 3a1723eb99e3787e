import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture
def renewals():
    return pd.DataFrame(
        {
            "zone": ["B", "A", "A", None, "B"],
            "old": [100, 100, 200, 100, 0],
            "new": [50, 110, 200, 190, 0],
        },
        index=[9, 7, 7, 3, 1],
    )


def test_policies_fall_in_bands_of_change(renewals):
    result = gr.dislocation("old", "new", renewals, bands=[-0.1, 0.1])
    assert result.change == pytest.approx(0.1)
    assert result.bands["band"].tolist() == ["below -10%", "-10% to +10%", "above +10%"]
    assert result.bands["policies"].tolist() == [1, 3, 1]
    assert_allclose(result.bands["change"], [-0.5, 10 / 300, 0.9])
    assert result.policies.index.equals(renewals.index)
    assert "changes by +10.00%" in repr(result)


def test_the_change_by_a_column_keeps_missing_values(renewals):
    table = gr.dislocation("old", "new", renewals).by("zone")
    assert table["level"].tolist() == ["A", "B", "(missing)"]
    assert_allclose(table["change"], [10 / 300, -0.5, 0.9])
    assert_allclose(table["largest"], [0.1, 0, 0.9])


def test_a_number_with_many_values_is_banded(policies):
    result = gr.dislocation("years", policies["years"] * policies["age"], policies)
    assert len(result.by("age")) == 10
    assert result.by("age", bands=[30])["level"].tolist() == ["< 30", ">= 30"]
    assert result.by("power")["policies"].sum() == len(policies)


def test_a_cap_has_an_off_balance_that_can_be_made_up(renewals):
    capped = gr.dislocation("old", "new", renewals, cap=(-0.4, 0.25))
    assert_allclose(capped.policies["new"], [60, 110, 200, 125, 0])
    assert capped.off_balance == pytest.approx(495 / 550 - 1)
    assert capped.bands["policies"].iloc[-1] == 0  # 25% exactly is not above 25%
    balanced = gr.dislocation("old", "new", renewals, cap=(-0.4, 0.25), rebalance=True)
    assert_allclose(balanced.policies["new"], [60, 125, 240, 125, 0])
    assert balanced.base_change == pytest.approx(0.2)


def test_plans_and_models_are_priced_on_the_book(book):
    model = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book)
    result = gr.dislocation(model, model.to_plan().edit("zone", set={"B": 1.5}), book)
    assert_allclose(result.policies["change"], [0, 0, -0.5, -0.5], atol=1e-12)


@pytest.mark.parametrize(
    ("old", "options", "message"),
    [
        ("premium", {}, "no column 'premium'"),
        ([1, 2], {}, "has 2 values"),
        ([1, 0, 1, 1, 1], {}, "not positive in 1 row"),
        ([1, np.nan, 1, 1, 1], {}, "missing"),
        ("old", {"cap": (0.9, 1.1)}, "must allow none"),
        ("old", {"cap": 0.05, "rebalance": True}, "Widen the cap"),
        ("old", {"rebalance": True}, "needs cap="),
        ("old", {"bands": [0.1, 0]}, "increase"),
    ],
)
def test_bad_input_is_refused(renewals, old, options, message):
    with pytest.raises(ValueError, match=message):
        gr.dislocation(old, "new", renewals, **options)
