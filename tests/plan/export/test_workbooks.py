"""Workbooks and CSV folders: what people may change in them, and what is refused."""

import csv
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook, load_workbook

import glmrate as gr

POLICY = {"area": "A", "age": 30, "power": 4, "garage": False, "value": 3, "years": 1}


@pytest.fixture(scope="module")
def plan(policies):
    formula = (
        "claims ~ area + band(age, [26, 40]) * garage + cr(value, df=3)"
        " + group(power, {'low': [4, 5], 'high': [6, 7, 8]})"
    )
    return gr.PoissonGLM(formula, exposure="years").fit(policies).to_plan()


@pytest.fixture
def edited(plan, tmp_path):
    """Read the plan back after setting some cells, given as {"sheet!A1": value}."""

    def edit(cells):
        path = tmp_path / "plan.xlsx"
        plan.to_excel(path)
        book = load_workbook(path)
        for place, value in cells.items():
            sheet, cell = place.split("!")
            book[sheet][cell] = value
        book.save(path)
        return gr.RatingPlan.from_excel(path)

    return edit


def ratio(new, old, **change):
    return new.predict(POLICY | change)[0] / old.predict(POLICY)[0]


def test_changed_values_and_added_levels_are_priced_and_recorded(plan, edited):
    cells = {"area!B6": 2, "area!A9": "E", "area!B9": 3, "area!A11": 7, "area!B11": 4}
    new = edited(cells | {"Summary!B7": 0.5, "power levels!A10": 9, "power levels!B10": "low"})
    assert_allclose([ratio(new, plan, area=area) for area in ("A", "B", "E", "7")], [2, 4, 6, 8])
    assert ratio(new, plan, power=9) == pytest.approx(2)
    details = " ".join(new.edits["detail"])
    assert "3 rows changed or added: 'B at 2', 'E at 3', '7 at 4'" in details
    assert "Variable expense to 0.5" in details


def test_rows_for_missing_and_other_values_can_be_added(plan, edited):
    new = edited({"area!A9": "(missing)", "area!B9": 2, "area!A10": "(other)", "area!B10": 3})
    assert ratio(new, plan, area=None) == pytest.approx(2)
    with pytest.warns(gr.RatingWarning):
        assert ratio(new, plan, area="Z") == pytest.approx(3)


def test_a_level_that_was_removed_is_refused(edited):
    new = edited({"area!A6": None, "area!B6": None})
    assert new.edits["detail"].tolist() == ["1 row fewer"]
    with pytest.raises(gr.DataError, match="does not list: 'B'"):
        new.predict(POLICY | {"area": "B"})


def test_an_edge_can_be_moved_in_every_sheet_that_has_it(plan, edited):
    cells = ["age!C5", "age!B6", "age x garage!C6", "age x garage!B7"]
    new = edited(dict.fromkeys(cells, 21))
    assert ratio(new, plan, age=21) == pytest.approx(1)
    assert ratio(new, plan, age=20) == pytest.approx(ratio(plan, plan, age=20))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"area!B6": None}, "Sheet 'area', cell B6: the relativity is blank"),
        ({"area!B6": "=1+1"}, "Sheet 'area', cell B6: .* if it is a formula"),
        ({"area!B6": "1;2"}, "Sheet 'area', cell B6: the relativity must be a number, not '1;2'"),
        ({"area!B6": True}, "Sheet 'area', cell B6: the relativity must be a number"),
        ({"area!B6": -1}, "Sheet 'area', cell B6: the relativity cannot be negative"),
        ({"area!A6": None}, "Sheet 'area', cell A6: the level is blank"),
        ({"area!A7": "A"}, "Sheet 'area', cell A7: the level 'A' is repeated from row 5"),
        ({"area!B4": "factor"}, "Sheet 'area' has no row with the headings"),
        ({"age!C5": 30}, r"Sheet 'age.*', cell B\d: the band .* overlaps .*Sheet 'age"),
        ({"age!B6": 25, "age!C5": 25}, r"overlaps .* in every sheet"),
        ({"age!C6": 20}, "Sheet 'age', cell C6: a band must end above its start"),
        ({"age!B5": None}, "Sheet 'age', cell B5: the edge .* is blank"),
        ({"age!A6": "26 to 44"}, "Sheet 'age', cell A6: .* its edges make it '26 to 39'"),
        ({"age x garage!A7": "26-44"}, "Sheet 'age x garage', cell A7: .* edges make it"),
        ({"age x garage!E7": None}, "Sheet 'age x garage', cell E7: the relativity is blank"),
        ({"age x garage!E7": "=1+1"}, "Sheet 'age x garage', cell E7: .* if it is a formula"),
        ({"age x garage!E4": False}, "cell E4: the level False is repeated from cell D4"),
        ({"age x garage!F7": 2}, "Sheet 'age x garage', cell F4: the level is blank"),
        ({"age x garage!C4": "x"}, "Sheet 'age x garage' has no row headed 'garage'"),
        ({"value!A6": 7.5}, "Sheet 'value', cell A6: there is a gap"),
        ({"value!D5": "x"}, "Sheet 'value', cell D5: the coefficient must be a number"),
        (
            {
                f"value!{column}7": v
                for column, v in zip("ACDEF", ["(missing)", 0, 1, 0, 0], strict=True)
            },
            "Sheet 'value', cell D7: this must be 0",
        ),
        ({"power levels!A6": "4"}, "Sheet 'power levels', cell A6: 4 is repeated from row 5"),
        ({"power levels!B6": "lwo"}, "Sheet 'power levels', cell B6: no table has .* 'lwo'"),
        ({"Summary!B5": -1}, "Sheet 'Summary', cell B5: the base rate cannot be negative"),
        ({"Summary!B7": 25}, "Sheet 'Summary', cell B7: .* less than 1"),
        ({"Summary!A5": "Base"}, "has no row 'Base rate'"),
        ({"Structure!A1": "<{}>"}, "structure kept in plan.xlsx is damaged"),
    ],
)
def test_a_wrong_cell_is_named(edited, cells, message):
    with pytest.raises(gr.DataError, match=message):
        edited(cells)


def test_other_files_are_refused(tmp_path):
    Workbook().save(tmp_path / "other.xlsx")
    (tmp_path / "text.xlsx").write_text("area,relativity")
    with pytest.raises(gr.DataError, match="not a workbook from to_excel"):
        gr.RatingPlan.from_excel(tmp_path / "other.xlsx")
    with pytest.raises(gr.DataError, match="cannot be read as an Excel workbook"):
        gr.RatingPlan.from_excel(tmp_path / "text.xlsx")
    with pytest.raises(gr.DataError, match="not a folder from to_csv"):
        gr.RatingPlan.from_csv(tmp_path)


def test_csv_files_can_be_edited_too(plan, tmp_path):
    plan.to_csv(tmp_path)
    original = (tmp_path / "area.csv").read_bytes()
    (tmp_path / "area.csv").write_bytes(original + b"008,2\n")
    new = gr.RatingPlan.from_csv(tmp_path)
    assert new.tables["area"]["level"].tolist() == ["A", "B", "C", "D", "008"]
    assert ratio(new, plan, area="008") == pytest.approx(2)
    (tmp_path / "area.csv").write_bytes(original + b"E,nan\n")
    with pytest.raises(gr.DataError, match="File 'area.csv', cell B6: .* must be a number"):
        gr.RatingPlan.from_csv(tmp_path)


def test_odd_levels_come_back_unchanged(odd, copies):
    plan, table, rates = odd
    for copy in copies(plan):
        assert_allclose(copy.predict(table), rates, rtol=1e-10)
        assert len(copy.edits) == len(plan.edits)
        for name, own in plan.tables.items():
            assert list(map(repr, copy.tables[name]["level"])) == list(map(repr, own["level"]))


def test_no_name_or_level_becomes_a_formula(odd, tmp_path):
    odd[0].to_excel(tmp_path / "plan.xlsx")
    cells = [cell for page in load_workbook(tmp_path / "plan.xlsx") for row in page for cell in row]
    formulas = " ".join(cell.value for cell in cells if cell.data_type == "f")
    assert not any(text in formulas for text in ("=1+1", "2+2", '"odd"', "DROP"))
    assert {"=1+1", "=2+2", "#N/A"} <= {cell.value for cell in cells if cell.data_type == "s"}
    odd[0].to_csv(tmp_path / "csv")
    for path in (tmp_path / "csv").glob("*.csv"):
        with path.open(encoding="utf-8-sig", newline="") as stream:
            assert not [c for row in csv.reader(stream) for c in row if c.startswith(tuple("=+-@"))]


def test_long_and_clashing_sheet_names(policies, copies):
    long = "a very long name for a rating factor/"
    names = dict(
        zip(["area", "fuel", "garage"], [long + "1", long.upper(), "Summary"], strict=True)
    )
    table = policies.rename(columns=names).assign(**{"Base rate": policies["age"] ** 2})
    model = gr.PoissonGLM(exposure="years").fit(
        table.drop(columns=["claims", "loss"]), table["claims"]
    )
    for copy in copies(model.to_plan()):
        assert list(copy.tables) == list(model.to_plan().tables)
        assert_allclose(copy.predict(table), model.predict(table), rtol=1e-10)


def test_an_edge_with_seventeen_digits_keeps_its_policies(copies):
    edge = 0.1 + 0.2
    table = pd.DataFrame({"x": [0.3, edge], "claims": [1, 5]})
    plan = gr.PoissonGLM(f"claims ~ band(x, [{edge}])").fit(table).to_plan()
    for copy in copies(plan):
        assert_allclose(copy.predict(table), [1, 5])


def test_the_example_policy_must_be_whole(plan, tmp_path):
    with pytest.raises(gr.DataError, match="lacks the columns 'age'"):
        plan.to_excel(tmp_path / "plan.xlsx", example={"area": "A"})
    assert not list(tmp_path.iterdir())


def test_the_files_of_an_earlier_release_still_open():
    """Workbooks share this structure. Never write these files again."""
    tests = Path(__file__).parents[2]
    kept = json.loads((tests / "io/saved/v1/RatingPlan.prices").read_text())
    plan = gr.RatingPlan.from_csv(tests / "plan/saved/v1")
    assert_allclose(plan.predict(kept["rows"]), kept["expected"], rtol=1e-12)
    assert plan.edits["action"].tolist() == ["band", "load"]
