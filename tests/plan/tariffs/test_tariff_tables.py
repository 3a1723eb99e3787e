"""A tariff from tables prices as those tables multiplied by hand, in every form."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook, load_workbook

import glmrate as gr
from glmrate.cli import main

AGES = {"18-25": 1.6, "26-64": 1.0, "65+": 1.2}
ZONES = {"A": 1.0, "B": 1.5}
nan = np.nan


def tariff(table, column="x"):
    return gr.RatingPlan.from_tables(1, {column: table})


@pytest.mark.parametrize(
    ("labels", "points", "bands"),
    [
        (["18-25", "26-64", "65+"], [17.9, 18, 25.5, 26, 64.9, 65], [nan, 1, 1, 2, 2, 3]),
        (["< 21", "21 to 25", "26 – 70"], [-5, 20.9, 21, 26, 70.5, 71], [1, 1, 2, 3, 3, nan]),
        (["≤ 20", "21-64 years", "over 64"], [20.5, 21, 64, 64.1], [1, 2, 2, 3]),
        (["under 26", "[26, 71)", "71 and over"], [25.99, 26, 70.99, 71], [1, 2, 2, 3]),
        ([0, "1", "2-4", "5 or more"], [-1, 0, 1, 1.5, 4.5, 5], [nan, 1, 2, 2, 3, 4]),
        (["0-999", "1,000-4,999", "$5,000+"], [999, 1000, 4999, 5000], [1, 2, 2, 3]),
        (["[0; 0,5[", "[0,5; 1,5]", "> 1,5"], [0.49, 0.5, 1.5, 1.51], [1, 2, 2, 3]),
        (["-10 to -1", "0-9"], [-11, -10, -0.5, 0], [nan, 1, 1, 2]),
        (["<= 0", "(0, 50%]", "> 50%"], [0, 1e-9, 0.5, 0.51], [1, 2, 2, 3]),
        (["1-2", "3+", None, "(other)"], [1, 3, nan, 0], [1, 2, 3, 4]),
        (
            ["< 2024-01-01", "2024-01-01 to 2024-06-30"],
            ["2023-12-31", "2024-06-30", "2024-07-01"],
            [1, 2, nan],
        ),
    ],
)
def test_labels_are_read_as_people_mean_them(labels, points, bands, one_by_one):
    plan = tariff({label: place + 1 for place, label in enumerate(labels)})
    assert_allclose(one_by_one(plan.predict, pd.DataFrame({"x": points})), bands)


@pytest.mark.parametrize("closed", ["left", "right"])
def test_intervals_price_as_pandas_cuts_them(closed, agrees_everywhere):
    bands = pd.IntervalIndex.from_breaks([0, 0.7, 25, 64], closed=closed)
    table = pd.Series([2.0, 3.0, 5.0], bands)
    x = np.array([0, 0.7, 25, 64, 0.5, 1e-9, 24.999999, 25.000001, 64.000001, -1])
    by_hand = np.append(table.to_numpy(), nan)[bands.get_indexer(x)]
    agrees_everywhere(tariff(table), pd.DataFrame({"x": x}), by_hand, by_hand)


@pytest.mark.parametrize(
    "ages", [[17, 18, 25, 25.5, 26, 64, 65, 99], [*AGES, "30", "18-24", "65", "26-64", "x"]]
)
def test_a_tariff_is_its_tables_multiplied(ages, agrees_everywhere):
    cells = pd.DataFrame({"A": [1.1, 1.0], "B": [1.3, 0.9]}, index=["< 26", "26+"])
    tables = {"age": AGES, "zone": ZONES, ("n", "zone"): cells}
    plan = gr.RatingPlan.from_tables(100, tables, exposure="years")
    book = pd.DataFrame(
        {"age": ages, "zone": list("AB") * 4, "n": [25, 25, 26, 26] * 2, "years": 0.5}
    )
    number = pd.to_numeric(book["age"], errors="coerce")
    band = pd.cut(number, [18, 26, 65, np.inf], right=False, labels=list(AGES)).astype(object)
    rates = 100 * band.fillna(book["age"]).map(AGES) * book["zone"].map(ZONES)
    rates *= [1.1, 1.3, 1.0, 0.9] * 2
    agrees_everywhere(plan, book, rates.to_numpy(float), rates.to_numpy(float) / 2)
    assert plan.tables["age"][["level", "from", "to"]].iloc[0].tolist() == ["18-25", 18, 26]


@pytest.mark.parametrize("n_bands", [3, 30])
def test_a_float32_on_an_upper_end_stays_in_its_band(n_bands, agrees_everywhere):
    ends = np.arange(n_bands + 1) / 10
    prices = np.arange(1.0, n_bands + 1)
    plan = tariff(pd.Series(prices, pd.IntervalIndex.from_breaks(ends)))
    assert_allclose(plan.predict({"x": np.float32(ends[1:])}), prices)
    widened = pd.DataFrame({"x": np.float32(ends[1:]).astype(float)})  # as a database reads REAL
    agrees_everywhere(plan, widened, prices, prices)


def test_bands_may_have_rows_for_missing_and_other_values(agrees_everywhere):
    plan = tariff({0: 2, "1-2": 3, "3-9": 5, None: 7, "(other)": 11})
    prices = np.array([2.0, 3, 5, 7, 11])
    agrees_everywhere(plan, pd.DataFrame({"x": [0, 2.5, 9, nan, 10]}), prices, prices)


@pytest.mark.filterwarnings("ignore::UserWarning:openpyxl")
def test_the_calculator_takes_labels_and_upper_ends(tmp_path, recalculate):
    sizes = {pd.Interval(0, 25): 2.0, pd.Interval(25, 50): 3.0}
    plan = gr.RatingPlan.from_tables(100, {"age": AGES, "size": sizes})
    policies = [{"age": "18-25", "size": 25}, {"age": 65, "size": 25.001}]
    for place, policy in enumerate(policies):
        plan.to_excel(tmp_path / f"{place}.xlsx", example=policy)
    saved = recalculate([tmp_path / "0.xlsx", tmp_path / "1.xlsx"])
    for path, price in zip(saved, [320, 360], strict=True):
        rows = load_workbook(path, data_only=True)["Calculator"].values
        assert pytest.approx(price) in next(row for row in rows if row[0] == "Price of the policy")
    again = gr.RatingPlan.from_excel(saved[0])
    assert_allclose(again.predict({"age": "65+", "size": [25, 25 + 1e-13]}), [240, 360])


@pytest.mark.parametrize(
    "table",
    [
        pd.Series(AGES),
        pd.DataFrame({"age": list(AGES), "factor": list(AGES.values())}),
        pd.DataFrame({"relativity": AGES}),
        pd.DataFrame({"from": [18, 26, 65], "to": [25, 64, nan], "relativity": [1.6, 1, 1.2]}),
        pd.DataFrame({"from": [18, 26, 65], "to": [26, 65, np.inf], "relativity": [1.6, 1, 1.2]}),
        tariff(AGES, "age").tables["age"],
    ],
)
def test_a_table_may_have_any_usual_shape(table):
    assert_allclose(tariff(table, "age").predict({"age": [18, 25.5, 26, 65]}), [1.6, 1.6, 1, 1.2])


def test_a_two_way_table_may_have_any_usual_shape():
    cells = {("a", 1): 2.0, ("a", 2): 3.0, ("b", 1): 5.0, ("b", 2): 7.0}
    series = pd.Series(cells).rename_axis(["u", "v"])
    grid = series.unstack()
    shapes = [cells, series, grid, grid.T, grid.reset_index(), grid.to_dict("index")]
    for table in [*shapes, series.reset_index(name="relativity")]:
        prices = tariff(table, ("u", "v")).predict({"u": list("aabb"), "v": [1, 2, 1, 2]})
        assert_allclose(prices, [2, 3, 5, 7])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"18-26": 1, "25-64": 1}, "at '25-64': the bands '18-26' and '25-64' overlap"),
        ({"18-25": 1, "25-64": 1}, "25 can be read two ways"),
        ({"18-25": 1, "27+": 1}, "at '27+': there is a gap"),
        ({"0.5-0.9": 1, "1.0+": 1}, "there is a gap"),
        ({"< 1,000": 1, "1,000+": 1}, "'< 1,000' can be read two ways"),
        ({"18-25": 1, "26-6A": 1, "65+": 1}, "'26-6A' cannot be read as a band"),
        ({"18-25": 1, "64-26": 1, "65+": 1}, "'64-26' cannot be read as a band"),
        (pd.Series([1, 2], ["A", "A"]), "the level 'A' is repeated"),
        ({1: 1, "1": 2}, "'1' repeats 1"),
        *(
            ({"A": bad}, "at 'A': the relativity must be a positive")
            for bad in (0, -1, nan, "1", True)
        ),
        ({}, "has no rows"),
        ([1, 2], "must be a dict"),
    ],
)
def test_a_bad_table_is_refused_by_name_and_cell(table, message):
    with pytest.raises(gr.DataError, match=f"^Table 'x'.*{re.escape(message)}"):
        tariff(table)


@pytest.mark.parametrize("base", [None, nan, 0, "100"])
def test_a_base_rate_is_needed(base):
    with pytest.raises(gr.DataError, match="The base rate"):
        gr.RatingPlan.from_tables(base, {"zone": ZONES})


def test_codes_that_look_like_bands_can_be_kept_as_codes():
    assert tariff({"1-2": 2, "1-3": 3}, "C(x)").predict({"x": "1-3"}) == 3
    with pytest.warns(gr.RatingWarning, match="'unknown' is not a band"):
        assert tariff({"1-2": 2, "3+": 3, "unknown": 5}).predict({"x": "unknown"}) == 5


def workbook(path, **sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


SHEETS = {
    "Base": [("item", "value"), ("Base rate", 100)],
    "age": [("age", "relativity"), *AGES.items()],
    "zone": [("zone", "relativity"), *ZONES.items()],
}
POLICIES = {"age": [20, 65], "zone": ["B", "A"], "years": [1, 0.5]}


@pytest.mark.parametrize(
    "changed",
    [
        {},
        {"Base": [("Motor tariff",), (), (None, "Base premium:", "$100")], "Notes": [("By", "us")]},
        {
            "age": [
                ("Ages",),
                (),
                ("From", "To", "Factor"),
                (18, 25, "160%"),
                (26, 64, 1),
                (65, None, 1.2),
            ]
        },
        {
            "zone": [
                ("Level", "Description", "Relativity"),
                ("A", "Rural", 1),
                ("B ", "Town", "1,5"),
            ]
        },
        {"zone": [("zone", "Zone factor"), ("A", 1), ("B", 1.5)]},
        {"zone": [("age x zone", "A", "B"), ("< 30", 9, 1.5), ("30+", 1, 9)]},
        {"zone": [("age", "zone", "relativity"), ("< 30", "B", 1.5), ("30+", "A", 1)]},
    ],
)
def test_a_workbook_is_read_and_says_how(changed, tmp_path, capsys):
    plan = gr.read_tariff(workbook(tmp_path / "t.xlsx", **SHEETS | changed), exposure="years")
    assert_allclose(plan.predict(POLICIES), [240, 60])
    said = capsys.readouterr().out
    assert all(f"Sheet {name!r}" in said for name in SHEETS | changed)
    assert "[18, 26), [26, 65), >= 65" in said
    assert all(line in said for line in plan.edits["detail"])


def test_one_long_table_is_read(tmp_path):
    rows = ["Factor;Level;Relativity", "base;;100", "age;18-25;1,6", ";26+;1,2", "code;007;1,250"]
    (tmp_path / "t.csv").write_text("\n".join([*rows, "code;7;2", "age:zone;18+:B;1,5"]))
    plan = gr.read_tariff(tmp_path / "t.csv", verbose=False)
    assert_allclose(plan.predict({"age": [20, 30], "code": ["007", "7"], "zone": "B"}), [300, 360])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"Base": []}, "has no base rate"),
        ({"Base": [("Base rate", None)]}, "Sheet 'Base', cell B1: the base rate must be"),
        ({"Other": [("Base rate", 90)]}, "Sheet 'Other', cell B1: this is a second base rate"),
        (
            {"zone": [*SHEETS["zone"], ("C", "n/a")]},
            "Sheet 'zone', cell B4 (table 'zone'): the rel",
        ),
        ({"zone": [*SHEETS["zone"], ("C", "+5%")]}, "cell B4: '+5%' looks like a change"),
        (
            {"zone": [*SHEETS["zone"], ("A", 2)]},
            "cell A4 (table 'zone'): the level 'A' is repeated",
        ),
        ({"age": [*SHEETS["age"], ("10-16", 2)]}, "cell A2 (table 'age'): there is a gap"),
        (
            {"age": [*SHEETS["age"], (pd.Timestamp("2024-01-17"), 2)]},
            "cell A5 (table 'age'): '2024-01-17' is a date",
        ),
        ({"zone": [("zone", "2024", "2025"), ("A", 1, 1)]}, "cannot tell which column"),
        ({"zone": [("zone", "discount"), ("A", 0.1)]}, "cannot tell which column"),
        ({"again": SHEETS["zone"]}, "there is a table of 'zone' already"),
    ],
)
def test_a_bad_sheet_is_refused_by_name_and_cell(changed, message, tmp_path):
    with pytest.raises(gr.DataError, match=re.escape(message)):
        gr.read_tariff(workbook(tmp_path / "t.xlsx", **SHEETS | changed))


def test_figures_that_no_price_depends_on_are_named(tmp_path):
    path = workbook(tmp_path / "t.xlsx", **SHEETS | {"Base": [*SHEETS["Base"], ("Policy fee", 25)]})
    with pytest.warns(gr.RatingWarning, match="not read: 'Policy fee'"):
        gr.read_tariff(path, verbose=False)


def test_a_factor_table_shows_the_tariffs_own_labels():
    plan = gr.RatingPlan.from_tables(1, {"age": {"< 26": 2, "26-64": 1, "65+": 3}})
    for ages in ([70, 20, 30], ["65+", "< 26", "26-64"]):
        table = gr.factor_table(plan.label({"age": "Age"}), {"age": ages}, "age")
        assert table["level"].tolist() == ["< 26", "26-64", "65+"]
        assert_allclose(table["relativity"], [2, 1, 3])
        assert table.attrs["title"] == "Age"
    assert gr.factor_table(plan, {"age": [70, 20]}, "age", base=99).attrs["base"] == "65+"


def test_the_command_line_takes_a_tariff(tmp_path, capsys):
    path, data = str(workbook(tmp_path / "t.xlsx", **SHEETS)), str(tmp_path / "book.csv")
    pd.DataFrame(POLICIES | {"loss": [480, 120]}).to_csv(data, index=False)
    scored, model = str(tmp_path / "out.csv"), str(tmp_path / "model.json")
    main(["score", path, data, "--exposure", "years", "--out", scored])
    assert_allclose(pd.read_csv(scored)["expected"], [240, 60])
    assert "Sheet 'age'" in capsys.readouterr().err
    main(
        [
            "fit",
            data,
            "--formula",
            "loss ~ 1",
            "--exposure",
            "years",
            "--tariff",
            path,
            "--out",
            model,
        ]
    )
    assert gr.load(model).to_plan().base_rate == pytest.approx(200)


def test_bands_in_two_units_are_refused():
    with pytest.raises(gr.DataError, match=r"'held', at '12\+ years'.*two units, month and year"):
        gr.RatingPlan.from_tables(1, {"held": {"0-11 months": 1.5, "12+ years": 1}})
    plan = gr.RatingPlan.from_tables(1, {"held": {"1 year": 2, "2-4 yrs": 1.5, "5+ Years": 1}})
    assert_allclose(plan.predict({"held": [1, 4, 5]}), [2, 1.5, 1])
