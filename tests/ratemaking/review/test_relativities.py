import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table
from glmrate.ratemaking import relativity_exhibit

FACTORS = ["policy_type", "class_group", "territory"]
CURRENT = {"policy_type": {"mono": 1.0, "office": 0.98, "retail": 0.8}}


@pytest.fixture
def cells():
    return load_table("graves_castillo_relativities/three_way_small")


def exhibit(cells, factors=FACTORS, **options):
    return relativity_exhibit(cells, factors, **{"claims": "claims", "standard": 3000, **options})


def by_level(result):
    return result.table.set_index("level")


def test_every_stage_of_the_three_way_table(cells):
    expected = load_table("graves_castillo_relativities/expected_three_way_small")
    table = exhibit(cells).table
    assert table["level"].astype(str).tolist() == expected["level"].astype(str).tolist()
    stages = table[["raw", "credibility", "weighted", "balanced"]]
    assert_allclose(stages, expected[["bailey", "z", "weighted", "balanced"]], atol=1e-6)
    pd.testing.assert_frame_equal(exhibit(pl.from_pandas(cells)).table, table)


def test_raw_relativities_are_the_poisson_glm_with_empty_cells(cells):
    cells = cells.drop([1, 6])
    result = exhibit(cells)
    raw = by_level(result)["raw"]
    fitted = result.loss_ratio * np.prod([cells[name].map(raw) for name in FACTORS], axis=0)
    glm = smf.glm(
        "loss_ratio ~ policy_type + class_group + C(territory)",
        cells,
        family=sm.families.Poisson(),
        var_weights=cells["premium"],
    ).fit(tol=1e-12)
    assert_allclose(fitted, glm.fittedvalues, rtol=1e-8)


def test_a_capped_level_is_at_its_cap_and_the_rest_are_refitted_around_it(cells):
    free = by_level(exhibit(cells, current=CURRENT))
    assert free.loc["office", "indicated"] == pytest.approx(0.98 * 1.089366 / 1.01371, abs=1e-5)
    table = by_level(exhibit(cells, current=CURRENT, limits={"policy_type": (None, 1.022)}))
    assert table.index[table["limited"]].tolist() == ["office"]
    assert table.loc["office", "indicated"] == pytest.approx(1.022)
    assert table.loc["office", "balanced"] / table.loc["mono", "balanced"] * 0.98 == pytest.approx(
        1.022
    )
    assert np.isnan(table.loc["office", "credibility"])

    glm = smf.glm(
        "loss_ratio ~ I(policy_type == 'retail') + class_group + C(territory)",
        cells,
        family=sm.families.Poisson(),
        var_weights=cells["premium"],
        offset=np.log(1.022 / 0.98) * (cells["policy_type"] == "office"),
    ).fit(tol=1e-12)
    raw = table["raw"]
    ratios = [raw["retail"] / raw["mono"], raw["B"] / raw["A"], raw[2] / raw[1]]
    assert_allclose(ratios, np.exp(glm.params[1:]), rtol=1e-8)


@given(
    st.floats(0.75, 1),
    st.floats(1, 1.4),
    st.sampled_from(["power", "linear"]),
    st.sampled_from(["bailey", "one_way"]),
    st.booleans(),
)
def test_limits_hold_and_factors_balance(floor, cap, blend, method, center):
    cells = load_table("graves_castillo_relativities/three_way_small")
    limits = dict.fromkeys(FACTORS, (floor, cap))
    result = exhibit(cells, limits=limits, blend=blend, method=method, center=center)
    assert result.table["indicated"].between(floor, cap).all()
    for _, rows in result.table.groupby("factor"):
        assert np.average(rows["balanced"], weights=rows["premium"]) == pytest.approx(1)
        base = rows.loc[rows["premium"].idxmax(), "balanced"]
        assert_allclose(rows["indicated"], rows["balanced"] / base)


def test_a_limit_can_apply_to_one_level_measured_from_a_chosen_base(cells):
    options = {"limits": {"policy_type": {"retail": (0.9, None)}}}
    table = by_level(exhibit(cells, base_levels={"policy_type": "office"}, **options))
    assert table.loc[["office", "retail"], "indicated"].tolist() == pytest.approx([1, 0.9])


def test_centred_relativities_do_not_depend_on_the_order_of_the_factors(cells):
    one, other = (by_level(exhibit(cells, f, center=True)) for f in (FACTORS, FACTORS[::-1]))
    assert_allclose(one["balanced"], other["balanced"][one.index], rtol=1e-8)


def test_the_off_balance_gives_the_overall_change(cells):
    result = exhibit(cells, overall_change=0.145)
    changes = result.cells
    assert np.average(changes["corrected_change"], weights=cells["premium"]) == pytest.approx(0.145)
    assert changes["change"][0] == pytest.approx(1.01371 * 1.217044 * 1.065254 * 1.145 - 1, 1e-5)


def test_one_way_with_a_linear_blend_by_hand():
    cells = {"zone": ["A", "B"], "premium": [300, 100], "loss_ratio": [0.5, 0.9], "n": [1, 1]}
    table = relativity_exhibit(
        cells, "zone", claims="premium", k=100, method="one_way", blend="linear", balance_on="n"
    ).table
    assert_allclose(table["raw"], [5 / 6, 1.5])
    assert_allclose(table["one_way"], table["raw"])
    assert_allclose(table["weighted"], [0.875, 1.25])
    assert_allclose(table["balanced"], np.array([0.875, 1.25]) / 1.0625)


def test_credibility_the_overall_loss_ratio_and_rounding_can_be_given(cells):
    z = {"policy_type": {"mono": 1, "office": 0.2, "retail": 0.4}}
    table = exhibit(cells, "policy_type", credibility=z, overall_loss_ratio=0.4, decimals=3).table
    office = round(149.2 / 300 / 0.4, 3)
    assert table.loc[1, ["raw", "weighted"]].tolist() == [office, round(office**0.2, 3)]


def test_a_cell_without_premium_brings_its_claims_but_no_loss_ratio(cells):
    extra = cells.iloc[[4]].assign(premium=0, loss_ratio=np.nan, claims=600)
    table = by_level(exhibit(pd.concat([cells, extra])))
    assert table.loc["office", "credibility"] == 0.5
    assert_allclose(table["raw"], exhibit(cells).table["raw"])
    with pytest.warns(gr.RatingWarning, match="no premium in 'farm'"):
        exhibit(pd.concat([cells, extra.assign(policy_type="farm")]))


def test_a_level_without_losses_is_not_given_free_cover_in_silence(cells):
    cells.loc[cells["policy_type"] == "office", ["loss_ratio", "claims"]] = 0
    assert by_level(exhibit(cells)).loc["office", "weighted"] == 1
    options = {"claims": "premium", "standard": None, "k": 500}
    with pytest.warns(gr.RatingWarning, match="no losses in 'office'"):
        exhibit(cells, **options)
    floored = exhibit(cells, limits={"policy_type": (0.5, None)}, **options)
    assert by_level(floored).loc["office", "indicated"] == 0.5


def test_the_display_keeps_a_level_as_text(cells):
    result = exhibit(cells.replace("office", "<b>office"))
    assert "<b>" not in result._repr_html_()
    assert "<b>office" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 5}, "either standard="),
        ({"claims": None}, "name a column in claims="),
        ({"premium": "premum"}, "Did you mean 'premium'"),
        ({"limits": {"policy": (0, 1)}}, "not one of the factors"),
        ({"limits": {"policy_type": {"ofice": (0, 1)}}}, "not in the data: 'ofice'"),
        ({"limits": {"policy_type": (1.2, 0.8)}}, "at least 1.2"),
        ({"limits": {"policy_type": (-0.1, 0.1)}}, "at least 0"),
        ({"limits": {"policy_type": 1.2}}, r"\(floor, cap\)"),
        ({"current": {"policy_type": {"mono": 1}}}, "no value for 'office', 'retail'"),
        ({"credibility": {"territory": {1: 0.5, 2: 50}}}, "at most 1"),
        ({"factors": ["territory", "territory"]}, "each once"),
        ({"decimals": 1.5}, "whole number"),
    ],
)
def test_bad_options(cells, options, message):
    with pytest.raises(ValueError, match=message):
        exhibit(cells, **options)


@pytest.mark.parametrize("column", ["premium", "loss_ratio", "claims"])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_bad_values_name_their_column(cells, column, value):
    with pytest.raises(gr.DataError, match=column):
        exhibit(cells.assign(**{column: cells[column].where(cells.index != 3, value)}))


def test_the_printed_office_margin():
    office = load_table("graves_castillo_relativities/office_margin").assign(policy_type="office")
    table = exhibit(office, "policy_type", claims="premium", overall_loss_ratio=0.353).table
    assert table["raw"][0] == pytest.approx(1.306, abs=1e-3)  # the paper rounds to .461 / .353
