"""A plan's files as people type into them and as other programs save them."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook

import glmrate as gr

BOOK = pd.DataFrame({"zone": list("AABB"), "cc": [0.5, 1.5] * 2, "years": [4, 2, 3, 1]})
RATES = [100, 200, 150, 300]


@pytest.fixture(scope="module")
def plan():
    model = gr.PoissonGLM("n ~ zone + C(cc)", exposure="years")
    return model.fit(BOOK.assign(n=BOOK.years * RATES)).to_plan()


@pytest.fixture
def typed(plan, tmp_path):
    """Read the folder back with some files' text replaced."""
    plan.to_csv(tmp_path)

    def read(encoding="utf-8", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding)
        return gr.RatingPlan.from_csv(tmp_path).predict_rate(BOOK)

    return read


@pytest.fixture
def changed(plan, tmp_path):
    plan.to_excel(tmp_path / "plan.xlsx")
    book = load_workbook(tmp_path / "plan.xlsx")

    def read():
        book.save(tmp_path / "plan.xlsx")
        return gr.RatingPlan.from_excel(tmp_path / "plan.xlsx").predict_rate(BOOK)

    return book, read


def summary(base, separator=","):
    rows = ["item|value", f"Base rate|{base}", "Fixed expense|0", "Variable expense|0%"]
    return "\n".join([*rows, "Profit|0", "Minimum premium|"]).replace("|", separator)


@pytest.mark.parametrize(
    "text",
    [
        "zone,relativity,exposure\nA,1,6\nB,1.125,4\n",
        "zone,relativity,exposure\nA,1.0,6.0\nB,112.5%,4.0\n",
        'zone,relativity,exposure\nA,1,6\nB,"1,125",4\n',
        "zone;relativity;exposure\nA;1;6\nB;1,125;1.204,5\n",
        "sep=;\nzone;relativity\nA;1\nB;112,5 %\n",
        "Zones €\n\n Relativity\twas\tZONE\n1\t1\tA\n1,125\t1,5\tB\n",
        "zone,relativity,exposure,\nA,1,6,\nB,1.125,4,checked\n",
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_figures_are_read_as_people_write_them(typed, text, encoding):
    assert_allclose(typed(encoding, zone=text), [100, 200, 112.5, 225])


@pytest.mark.parametrize(
    ("base", "separator"), [('"$1,250.00"', ","), ('"1,250"', ","), ("1.250 €", ";")]
)
def test_a_base_rate_may_be_an_amount_of_money(typed, base, separator):
    assert typed(Summary=summary(base, separator))[0] == pytest.approx(1250)


def test_a_folder_saved_with_decimal_commas_is_the_same_plan(plan, tmp_path):
    plan.to_csv(tmp_path)
    for file in tmp_path.glob("*.csv"):
        file.write_bytes(file.read_bytes().translate(bytes.maketrans(b",.", b";,")))
    again = gr.RatingPlan.from_csv(tmp_path)
    assert_allclose(again.predict_rate(BOOK), RATES)
    assert again.edits.empty


@pytest.mark.parametrize("says_exposures", [True, False])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("B,0,95,4.0", "4 cells on line 3"),
        ("B,0,95", "line 3 has 0,95"),
        ("B,1,25,", "line 3 has 1,25"),
        ('B,"1,250",4.0', "decimal mark or a thousands separator"),
        ("B,+5%,4.0", "looks like a change"),
        ("B,1.5,4.0\nChecked", "A note under a table needs an empty row"),
    ],
)
def test_a_line_that_could_misprice_is_refused(typed, tmp_path, line, message, says_exposures):
    if not says_exposures:  # as 0.1 wrote it
        structure = json.loads((tmp_path / "structure.json").read_text())
        for table in structure["perils"][0]["parts"][0]["tables"]:
            del table["whole_exposures"]
        (tmp_path / "structure.json").write_text(json.dumps(structure))
    with pytest.raises(gr.DataError, match=message):
        typed(zone=f"zone,relativity,exposure\nA,1.0,6.0\n{line}\n")


@pytest.mark.parametrize("header", ["value", "value,"])
@pytest.mark.parametrize("base", ["100,50", "1,250.00", "1,000"])
def test_a_base_rate_split_by_its_comma_is_refused(typed, base, header):
    with pytest.raises(gr.DataError, match="line 2"):
        typed(Summary=summary(base).replace("value", header))


@pytest.mark.parametrize(("sheet", "heading"), [("zone", "Relativity "), ("Summary", "Value")])
def test_a_repeated_heading_is_refused(changed, sheet, heading):
    book, read = changed
    book[sheet]["D4"] = heading
    with pytest.raises(gr.DataError, match="more than once, in cells B4 and D4"):
        read()


def test_a_column_of_old_figures_may_go_first(changed):
    book, read = changed
    for sheet in ("zone", "Summary"):
        book[sheet].merged_cells.ranges.clear()
        book[sheet].insert_cols(2)
        book[sheet]["B4"], book[sheet]["B5"] = "last year", 7
    book["zone"]["C6"] = "0,95"
    assert_allclose(read(), [100, 200, 95, 190])


def test_what_is_ignored_is_named(changed, typed):
    book, read = changed
    book.copy_worksheet(book["zone"]).title = "fuel"
    book.create_sheet("Empty")
    book["zone"]["D4"], book["zone"]["A9"] = "New relativity", "Reviewed"
    with pytest.warns(gr.RatingWarning) as caught:
        assert_allclose(read(), RATES)
    wanted = [
        "column 'New relativity'",
        "from row 9",
        "1 sheet that the plan does not read: 'fuel'",
    ]
    assert all(words in str(one.message) for words, one in zip(wanted, caught, strict=True))
    with pytest.warns(gr.RatingWarning, match="does not read: 'fuel.csv'"):
        assert_allclose(typed(fuel="fuel,relativity\nDiesel,2\n"), RATES)


def test_levels_that_a_spreadsheet_would_convert_are_guarded(tmp_path):
    guarded = ["65+", "1-5", "10/20/10", "5%", "$500", "1,000", "(5)", "5-", "MAR1", "8:30", "2A"]
    book = pd.DataFrame({"x": [*guarded, "18-25", "Zone 1"], "n": range(1, 14)})
    gr.PoissonGLM("n ~ x").fit(book).to_plan().to_csv(tmp_path)
    written = set(pd.read_csv(tmp_path / "x.csv")["x"])
    assert written == {*(f"'{level}" for level in guarded), "18-25", "Zone 1"}
    assert_allclose(gr.RatingPlan.from_csv(tmp_path).predict(book), book.n)


def test_tiny_coefficients_survive_a_spreadsheets_saving(tmp_path):
    book = pd.DataFrame({"sum": np.linspace(1e4, 3e6, 40), "y": np.arange(40) % 7 + 1})
    plan = gr.PoissonGLM("y ~ bs(sum, df=5)").fit(book).to_plan()
    plan.to_csv(tmp_path)

    def as_saved(number):
        """As LibreOffice saves a number that it was given with an exponent, or without."""
        return f"{float(number[0]):.2E}" if "e" in number[0] else f"{float(number[0]):.20f}"

    table = tmp_path / "sum.csv"
    text = re.sub(r"(?<=,)-?0\.0{4}\d+|(?<=,)-?[\d.]+e-\d+", as_saved, table.read_text("utf-8"))
    table.write_text(text, "utf-8")
    read = gr.RatingPlan.from_csv(tmp_path)
    assert read.edits.empty
    assert read.predict(book) == pytest.approx(plan.predict(book), rel=1e-12)
