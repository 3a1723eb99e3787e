"""Graves and Castillo's (1990) printed relativities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table
from glmrate.ratemaking import blend_relativities


def printed(name):
    return load_table(f"graves_castillo_relativities/{name}")


def test_class_groups():
    t = printed("class_group_relativities")
    options = {"weights": t["premium"], "overall_change": 0.995 * 1.145 - 1}
    table = blend_relativities(t["bailey"], t["z"], **options)
    assert_allclose(table["weighted"], t["printed_weighted"], atol=5e-4)
    assert_allclose(table["balanced"], t["printed_balanced"], atol=1e-3)
    rounded = blend_relativities(t["bailey"], t["z"], decimals=3, **options)
    assert rounded["balanced"].tolist() == t["printed_balanced"].tolist()
    assert_allclose(100 * rounded["change"], t["printed_monoline_change_pct"], atol=0.05)


def test_policy_types_with_the_capped_one_exempt():
    t = printed("policy_type_relativities")
    table = blend_relativities(t["bailey"].fillna(1.017), t["z"].fillna(1), weights=t["premium"])
    assert_allclose(table["weighted"], t["printed_weighted"], atol=5e-4)
    assert_allclose(table["balanced"], t["printed_balanced"], atol=1e-3)


def test_one_way_territories_need_rounded_stages():
    t = printed("territories")
    state = np.average(t["loss_ratio"], weights=t["premium"])
    options = {"weights": t["premium"], "blend": "linear", "complement": state}
    table = blend_relativities(t["loss_ratio"], t["z"], decimals=3, **options)
    assert table["weighted"].tolist() == t["printed_formula_loss_ratio"].tolist()
    assert table["balanced"].tolist() == t["printed_relativity"].tolist()
    unrounded = blend_relativities(t["loss_ratio"], t["z"], **options)
    assert unrounded["balanced"][0] == pytest.approx(1.045, abs=5e-4)


@pytest.mark.parametrize(
    ("z", "weights", "message"),
    [(1.5, 1, "at most 1"), (1, [0, 0], "weighted mean is zero"), ([1, 1, 1], 1, "3 values")],
)
def test_bad_input(z, weights, message):
    with pytest.raises(gr.DataError, match=message):
        blend_relativities([1.2, 0.9], z, weights=weights)
