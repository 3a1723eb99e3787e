"""What stands around and between the rows of a table, and what must not be mistaken for it."""

import pickle

import pandas as pd
import pytest
from openpyxl import Workbook

import glmrate as gr
from glmrate.cli import main

BOOK = {"area": ["A", "B", "A"], "years": [1, 0.5, 0.25], "claims": [0, 2, 1]}
HEADER, ROWS = "area,years,claims\n", "A,1,0\nB,0.5,2\nA,0.25,1\n"


@pytest.fixture(params=["text", "workbook"])
def saved(request, file, tmp_path):
    def as_workbook(text):
        book = Workbook()
        for line in text.splitlines():
            book.active.append([cell or None for cell in line.split(",")])
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return file if request.param == "text" else as_workbook


def read(path, **options):
    return gr.read_table(path, **options).to_dict("list")


@pytest.mark.parametrize(
    "text",
    [
        (HEADER + ROWS).replace(",", " "),
        "Motor book of this year\n\n" + (HEADER + ROWS).replace(",", " ").replace(".", ","),
        " area  years claims\n ----  ----- ------\n    A   1.00      0\n B 0.5 2 \n A  .25 1\n",
        "| area | years | claims |\n|---|-:|-|\n| A | 1 | 0 |\n| B | .5 | 2 |\n| A | .25 | 1 |\n",
        " area | years | claims\n---+---+---\n A | 1 | 0\n B | .5 | 2\n A | .25 | 1\n=====\n",
        "area\tyears claims\nA\t1\t0\nB   0.5\t2\nA 0.25 1\n",
        "'area',years,claims\n'A',1,0\nB,0.5,2\n'A',0.25,1\n",
    ],
)
def test_other_ways_to_part_cells(file, text):
    assert read(file(text)) == BOOK


def test_two_spaces_may_have_an_empty_cell_between_them(file):
    book = gr.read_table(file("a b c\nx 1 2\ny  3\nz 4 5\n"))
    assert (book.b.isna().tolist(), book.c.tolist()) == ([False, True, False], [2, 3, 5])


@pytest.mark.parametrize(
    "text",
    [
        "vehicle group\nGroup 1\nGroup 2\n",
        "sum insured\n1 000\n25 000\n",
        "town\nNew York\nSan Diego\n",
        "date of loss\n1 Jan 2024\n2 Feb 2024\n",
    ],
)
def test_one_column_with_spaces_in_it_stays_whole(file, text):
    assert gr.read_table(file(text)).shape == (2, 1)


@pytest.mark.parametrize("text", ["34M11.000 0\n51F20.500 1\n27M20.250 2\n", "a~b\nx~1\ny~2\n"])
def test_lines_with_no_known_separator_are_queried(file, text):
    with pytest.warns(gr.RatingWarning, match="no separator was found"):
        gr.read_table(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "# area, years, claims, and more\n# of 2024\n" + HEADER + ROWS,
        HEADER + "# extracted 3 March\n" + ROWS.replace("B", "#checked\nB"),
        HEADER + "----,-----,------\n" + ROWS + "====,=====,======\n",
    ],
)
def test_comments_and_rules_are_not_rows(saved, text):
    assert read(saved(text)) == BOOK


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ",years,count\n" + ROWS, "row of units"),
        (HEADER + "(code),[a],-\n" + ROWS, "row of units"),
        (HEADER + ",-,-\n" + ROWS, "row of units"),
        (HEADER + ",Jahre,Anzahl\n" + ROWS, "row of units"),
        (HEADER + ROWS.replace("B", HEADER + "B"), "repeats its header"),
        (HEADER + ROWS + ",,\nSource: policy system,,\n,Checked by AB,\n", "remark of 2 lines"),
        (HEADER + ROWS + "\nSource: policy system, March\nConfidential\n", "remark of 2 lines"),
        (HEADER + ROWS + "*provisional\n", "remark of 1 line"),
        (HEADER + ROWS + "\n1) net of tax\n2) net of fees\n", "remark of 2 lines"),
    ],
)
def test_other_rows_that_are_not_data_are_left_out_with_a_warning(saved, text, message):
    with pytest.warns(gr.RatingWarning, match=message):
        assert read(saved(text)) == BOOK


@pytest.mark.parametrize("gap", ["", "\n"])
@pytest.mark.parametrize(
    "line",
    ["A   1   3", "A 1 3", "New York 1 3", "B;0.5;1", "#12,1", "New York", "Zone 7", "Scotland"],
)
def test_a_row_of_data_is_never_a_remark(saved, gap, line):
    path = saved(f"{HEADER}New York,1,0\nZone 1,1,0\n{ROWS}{gap}{line}\n")
    if path.suffix == ".xlsx":
        assert len(gr.read_table(path)) == 6
    else:
        with pytest.raises(gr.DataError, match=f"on line {7 + len(gap)}"):
            gr.read_table(path)


@pytest.mark.parametrize("line", ["A,unknown,tbc", ",unknown,unknown", "C,,", "#1,1,0", "A,-,-"])
def test_a_first_row_with_faults_is_no_row_of_units(saved, line):
    assert len(gr.read_table(saved(f"{HEADER}{line}\n{ROWS}"))) == 4


@pytest.mark.parametrize("line", ["North East,,", "C Diesel Private,,"])
def test_a_new_level_right_under_the_table_is_a_row(saved, line):
    assert len(gr.read_table(saved(f"{HEADER}{ROWS}{line}\n"))) == 4


@pytest.mark.parametrize("text", ["A,0,1\nB,1,0\n", "P1,0,12\nP2,1,6\n", "A,x\nB,y\nA,x\n"])
def test_a_first_row_that_could_pass_for_a_header_is_queried(file, text):
    with pytest.warns(gr.RatingWarning, match="looks like a row of data"):
        assert len(gr.read_table(file(text))) == text.count("\n") - 1


def test_a_row_that_is_commented_out_is_kept_with_a_warning(saved):
    with pytest.warns(gr.RatingWarning, match="begins like a comment"):
        assert len(gr.read_table(saved(f"{HEADER}{ROWS}# B,1,0\n"))) == 4


def test_a_line_inside_quotes_is_no_comment(file):
    assert read(file('a,b\n# one\n1,"x\n# two\ny"\n'))["b"] == ["x\n# two\ny"]


def test_a_file_with_no_header(saved, capsys):
    with pytest.warns(gr.RatingWarning, match="looks like a row of data.*names="):
        gr.read_table(saved(ROWS))
    assert read(saved(ROWS), names=list(BOOK)) == BOOK
    assert read(saved("x,y,z\n" + ROWS), names=list(BOOK), header_row=1) == BOOK
    with pytest.raises(gr.DataError, match="has 3 columns, but names="):
        gr.read_table(saved(ROWS), names=["a", "b"])
    command = ["fit", str(saved(ROWS)), "--names", "area,years,claims", "--formula", "claims ~ 1"]
    assert main(command) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize("header", ["year,12,24", ",12,24", "0,1,2", "zone,2023,2024", "# id,a,b"])
def test_a_header_may_have_numbers_in_it(saved, header):
    assert gr.read_table(saved(f"{header}\nAY1,100,150\nAY2,110,170\n")).shape == (2, 3)


def test_a_header_one_short_is_taken_for_row_names_only_as_r_writes_it(file):
    with pytest.warns(gr.RatingWarning, match="row name"):
        assert read(file("a b\n4 x 1\n9 y 2\n"))["Unnamed: 0"] == [4, 9]
    with pytest.raises(gr.DataError, match="3 cells on line 2"):
        gr.read_table(file("id,years\n1,0,5\n2,0,25\n"))


def test_na_is_a_level_unless_the_others_are_quoted(file):
    assert read(file('"region","n"\nNA,1\nEU,2\n'))["region"] == ["NA", "EU"]
    assert read(file('region,n\nNA,1\n"Asia, East",2\n'))["region"][0] == "NA"


def test_a_table_of_two_columns_is_no_cover_page(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        cover = pd.DataFrame({"item": ["Report", "By", "Rows"], "value": ["Motor", "Pricing", 3]})
        cover.to_excel(writer, sheet_name="Cover", index=False)
        pd.DataFrame(BOOK)[["area", "claims"]].to_excel(writer, sheet_name="Claims", index=False)
        pd.DataFrame(BOOK).to_excel(writer, sheet_name="Old", index=False)
    with pytest.warns(gr.RatingWarning, match="sheets 'Claims', 'Old'. Only 'Claims'"):
        assert list(gr.read_table(tmp_path / "book.xlsx")) == ["area", "claims"]


@pytest.mark.parametrize(
    "cells", [[" $-   ", " $1,250.00 "], ["- €", "1.250,00 €"], ["CHF -", "CHF 1'250"]]
)
def test_an_accountants_dash_is_zero(column, cells):
    assert column(*cells).tolist() == [0, 1250]


@pytest.mark.parametrize(
    ("name", "cells", "years", "message"),
    [
        ("DOB", ["04-Jul-29", "16-Mar-39"], [1929, 1939], "1 birth in the future"),
        ("birth_date", ["2029-07-04", "1939-03-16"], [2029, 1939], "1 birth in the future"),
        ("since", ["04-Jul-29", "16-Mar-39"], [2029, 1939], "a century out"),
        ("expiry", ["31-Dec-24", "31-Dec-30"], [2024, 1930], "read as 1930-12-31"),
    ],
)
def test_a_date_that_may_be_a_century_out(file, monkeypatch, name, cells, years, message):
    monkeypatch.setattr(pd.Timestamp, "now", lambda: pd.Timestamp("2026-01-01"))
    with pytest.warns(gr.RatingWarning, match=message):
        assert gr.read_table(file("\n".join([name, *cells])))[name].dt.year.tolist() == years


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (pickle.dumps(BOOK), "pickle"),
        (b"Obj\x01\x04", "Avro"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"\0\x01\0\0Standard ACE DB\0", "Access"),
        (b"7z\xbc\xaf\x27\x1c\0", "7-Zip"),
        (b'[["a", "b"], [1, 2]]', "JSON"),
    ],
)
def test_another_format_is_refused_by_its_name(file, content, kind):
    with pytest.raises(gr.DataError, match=kind):
        gr.read_table(file(content))


@pytest.mark.parametrize(
    "text",
    [
        "zone,years,loss\n,(yrs),(EUR 000)\nA,1,5\nB,2,6\n",
        "zone,years,loss\n,,$000\nA,1,5\nB,2,6\n",
        "zone years loss\n---- ----- ----\nA    1     5\nB    2     6\n\n(2 rows affected)\n",
    ],
)
def test_units_in_thousands_and_a_count_of_rows_are_no_data(text, file):
    with pytest.warns(gr.RatingWarning, match="left out"):
        table = gr.read_table(file(text))
    assert table.to_dict("list") == {"zone": ["A", "B"], "years": [1, 2], "loss": [5, 6]}
