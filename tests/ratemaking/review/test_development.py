import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.ratemaking import link_ratios

GRAVES = "graves_castillo_relativities"
COLUMNS = {"origin": "policy_year_ending", "age": "age_months", "value": "incurred"}
SMALL = pd.DataFrame({12: [100, 200, 50], 24: [150, 260, np.nan], 36: [165, np.nan, np.nan]})


@pytest.fixture
def develop(case):
    rows = case(GRAVES, "triangles")
    return lambda scope, **options: link_ratios(rows[rows["scope"] == scope], **COLUMNS, **options)


def test_the_link_ratios_of_graves_and_castillo(case, develop):
    expected = case(GRAVES, "expected_link_ratios")
    for scope, average, name, decimals in [
        ("countrywide", "simple", "printed_countrywide", 3),
        ("state", "simple", "printed_state", 3),
        ("countrywide", "simple", "countrywide_simple_mean", 5),
        ("countrywide", "volume", "countrywide_volume_weighted", 5),
    ]:
        table = develop(scope, average=average, latest=3, decimals=decimals).table
        assert table["selected"].tolist() == [*expected[name], 1]


def test_their_factors_to_ultimate(develop):
    options = {"average": "simple", "tail": "last", "decimals": 3}
    ages = [51, 39, 27]
    plain = develop("countrywide", **options)
    assert plain.table.loc[ages, "to_ultimate"].tolist() == [1.099, 1.206, 1.462]
    lifted = develop("countrywide", adjustment={51: 1.021, 39: 1.028, 27: 1.031}, **options)
    assert lifted.table.loc[ages, "to_ultimate"].tolist() == [1.122, 1.240, 1.507]


def test_their_blend_of_state_and_countrywide(develop):
    """They blend with 1.212, not their own 1.213, and print no k for the later links."""
    options = {"average": "simple", "decimals": 3}
    wide = develop("countrywide", tail="last", selected={27: 1.212}, **options)
    later = {39: 1.152, 51: 1.101, 63: 1.051}
    state = develop("state", complement=wide, k=2_792_316, selected=later, **options)
    first = state.table.loc[27, ["volume", "credibility", "selected"]]
    assert first.tolist() == [11_169_263, 0.800, 1.218]
    assert state.table["to_ultimate"].tolist()[:3] == [1.666, 1.368, 1.187]
    scaled = state.ratios.loc[1984, 27] * wide.ratios.loc[1986, 27] / wide.ratios.loc[1984, 27]
    assert round(scaled, 3) == 1.197


def test_medinas_chain_ladder(case):
    counts = case("medina_gee_trend", "triangle").query("accident_year >= 2004")
    found = link_ratios(counts, origin="accident_year", average="simple")
    assert_allclose(1 / found.table["to_ultimate"], [0.49997, 0.79998, 1], atol=5e-6, rtol=0)
    printed = case("medina_gee_trend", "growth_distortion")["accident_year_ultimate"]
    assert_allclose(found.ultimates["ultimate"], printed, atol=1, rtol=0)


def test_latest_means_the_latest_origins_in_any_order_of_rows_and_columns():
    found = link_ratios(SMALL.iloc[[1, 2, 0], ::-1], latest=1, tail=1.02)
    assert_allclose(found.table["selected"], [1.3, 1.1, 1.02])
    assert_allclose(found.ultimates["ultimate"], 1.02 * np.array([165, 286, 71.5]))


def test_long_and_wide_tables_agree_and_ages_sort_as_numbers():
    wide = SMALL.set_axis(["m12", "m24", "m108"], axis=1)
    long = pl.from_pandas(wide.reset_index().melt("index"))
    found = link_ratios(long, origin="index", age="variable", value="value")
    pd.testing.assert_frame_equal(found.table, link_ratios(wide).table)
    assert found.table.index.tolist() == [12, 24, 108]


def test_the_complement_stands_alone_beyond_the_triangle_and_where_k_is_infinite():
    wide = link_ratios(pd.DataFrame([[100, 200, 240, 252]], columns=[12, 24, 36, 48]), tail=1.01)
    found = link_ratios(SMALL, complement=wide, k={12: 300, 24: np.inf})
    assert_allclose(found.table["selected"], [(410 / 300 + 2) / 2, 1.2, 1.05, 1.01])
    assert found.ultimates.loc[0, "ultimate"] == pytest.approx(165 * 1.05 * 1.01)
    assert "ultimate" in repr(found)


def test_a_zero_start_has_a_volume_average_but_no_simple_one():
    triangle = pd.DataFrame({12: [0, 100], 24: [30, 120]})
    assert link_ratios(triangle).table.loc[12, "selected"] == 1.5
    with pytest.raises(gr.DataError, match='no link ratio from age 12.*average="volume"'):
        link_ratios(triangle, average="simple")
    chosen = link_ratios(triangle, average="simple", selected={12: 1.4})
    assert chosen.table.loc[12, "to_ultimate"] == 1.4


def test_future_cells_filled_with_zero_are_queried():
    with pytest.warns(gr.RatingWarning, match="fall back to 0 for origin 1, 2"):
        link_ratios(SMALL.fillna(0))


def test_rounding_takes_halves_up():
    triangle = pd.DataFrame({12: [1000], 24: [1005]})
    assert link_ratios(triangle, decimals=2).table.loc[12, "selected"] == 1.01


@pytest.mark.parametrize(
    ("triangle", "options", "message"),
    [
        (SMALL.assign(year=[2021, 2022, 2023]), {}, "no age: 'year'"),
        (-SMALL, {}, "cumulative amounts"),
        (SMALL, {"selected": {18: 1.2}}, "names age 18"),
        (SMALL, {"k": 100}, "go together"),
        (SMALL, {"latest": 0}, "latest must be"),
        (SMALL.set_axis(["Q4 2023", "Q1 2024", "Q2 2024"]), {"latest": 1}, "oldest to newest"),
        (SMALL[::-1].reset_index(drop=True), {"latest": 1}, "oldest to newest"),
        (SMALL[[12, 36]], {"complement": link_ratios(SMALL), "k": 5}, "triangle has no age 24"),
        (SMALL, {"age": "age"}, "all of origin="),
        (SMALL, {"complement": link_ratios(SMALL), "k": {12: 5}}, "no value for age 24"),
        (SMALL, {"complement": link_ratios(SMALL[[12, 36]]), "k": 5}, "no age 24"),
    ],
)
def test_bad_input(triangle, options, message):
    with pytest.raises(ValueError, match=message):
        link_ratios(triangle, **options)


def test_two_triangles_in_one_table_are_refused(case):
    with pytest.raises(gr.DataError, match="Select one triangle"):
        link_ratios(case(GRAVES, "triangles"), **COLUMNS)


PAID = pd.DataFrame(
    [[100, 150, 165, 170], [80, 130, 140, None], [90, 120, None, None], [70, None, None, None]],
    index=pd.Index(range(2020, 2024), name="year"),
    columns=pd.Index([12, 24, 36, 48], name="age"),
    dtype=float,
)
LONG = {"origin": "year", "age": "age", "value": "paid"}


def listing(wide):
    return wide.stack().dropna().rename("paid").reset_index()


@pytest.mark.parametrize("unit", [1, 12])
@pytest.mark.parametrize("cell", [(1, 0), (0, 1), (1, 1), (1, 2), (2, 1), (2, 0)])
def test_a_cell_without_payments_may_have_no_row(cell, unit):
    whole = PAID.set_axis(PAID.columns // unit, axis=1)
    holed, (row, place) = whole.copy(), cell
    whole.iloc[cell], holed.iloc[cell] = whole.iloc[row, place - 1] if place else 0, np.nan
    wanted = link_ratios(whole).ultimates
    named = f"1 cell .*'{2020 + row} at age {whole.columns[place]}'"
    with pytest.warns(gr.RatingWarning, match=f"{named}.*taken as unchanged"):
        assert_allclose(link_ratios(listing(holed), **LONG).ultimates, wanted)
    with pytest.warns(gr.RatingWarning, match=f"{named}.*taken as unknown"):
        left_out = link_ratios(holed).ultimates
    assert_allclose(link_ratios(holed, absent="unchanged").ultimates, wanted)
    assert_allclose(link_ratios(listing(holed), **LONG, absent="unknown").ultimates, left_out)


def test_sound_shapes_have_no_absent_cells():
    recent = listing(PAID).query("year + age / 12 >= 2023")
    assert link_ratios(recent, **LONG).table.loc[12, "selected"] == 120 / 90
    assert link_ratios(PAID.drop(2021)).table.loc[12, "selected"] == 270 / 190
    quarterly = [(y, a, a) for y in (2021, 2022, 2023) for a in range(3, 12 * (2024 - y) + 1, 3)]
    found = link_ratios(pd.DataFrame(quarterly, columns=["year", "age", "paid"]), **LONG)
    assert_allclose(found.ultimates["ultimate"], 36)
    with pytest.warns(gr.RatingWarning, match="2020 at age 12.*taken as unknown"):
        link_ratios(listing(PAID)[1:], **LONG)


@pytest.mark.parametrize(
    "label", [int, "CY{}".format, "{}-12-31".format, "{}Q4".format, lambda y: pd.Period(str(y))]
)
def test_valuation_dates_become_ages(label):
    rows = listing(PAID)
    rows["age"] = [label(year) for year in rows["year"] + rows["age"] // 12 - 1]
    wide = rows.pivot(index="year", columns="age", values="paid")
    for found in (link_ratios(rows, **LONG), link_ratios(wide)):
        pd.testing.assert_frame_equal(found.triangle, PAID)


def test_other_layouts_do_not_pass_for_a_triangle():
    rows = listing(PAID).eval("year = year - 2019").eval("age = year + age // 12 - 1")
    with pytest.raises(gr.DataError, match="look like valuation periods"):
        link_ratios(rows, **LONG)
    with pytest.raises(gr.DataError, match="origins down the side"):
        link_ratios(PAID.T)
    with pytest.raises(gr.DataError, match="'Total' as an origin"):
        link_ratios(pd.concat([PAID, PAID.sum().to_frame("Total").T]))
    with pytest.warns(gr.RatingWarning, match="look incremental"):
        link_ratios(PAID.diff(axis=1).fillna({12: PAID[12]}))
