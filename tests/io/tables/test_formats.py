"""One invented book in every format. ReadStat wrote the SAS files, and xlwt the old workbook."""

import datetime
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

import glmrate as gr
from glmrate.io.tables.reading import Options, read_book

BOOK = pd.DataFrame(
    {"zip": ["01234", "90210"], "region": ["NA", "Zürich"], "years": [1.234, 0.5], "claims": [0, 2]}
)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("files").iterdir()), ids=lambda path: path.name
)
def test_kept_files(path):
    assert_frame_equal(gr.read_table(path), BOOK, check_exact=True)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: BOOK.to_feather(path),
        lambda path: BOOK.to_stata(path, write_index=False, version=114),
        lambda path: BOOK.to_stata(path, write_index=False, version=118),
        lambda path: BOOK.to_csv(path, index=False, compression="zip"),
        lambda path: BOOK.to_excel(path, index=False, startrow=2, startcol=1),
    ],
)
def test_the_format_is_found_from_the_content(tmp_path, save):
    save(tmp_path / "book.xlsx")
    assert_frame_equal(gr.read_table(tmp_path / "book.xlsx"), BOOK, check_exact=True)


def workbook(path, **sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        page["A2"].number_format = "00000"
    book.save(path)
    return path


def test_a_workbooks_own_numbers_stand_beside_typed_ones(tmp_path):
    rows = [
        ["zip", "x", "class", "on", "y"],
        [1234, 1.234, 1.5, datetime.date(2024, 2, 1), 1],
        [90210, "2,5", "A", "13/02/2024", "#DIV/0!"],
        [90210, "1.000,5", "B", None, 2],
    ]
    path = workbook(tmp_path / "book.xlsx", Notes=[["Read me"]], Data=rows)
    book = gr.read_table(path)
    assert book.iloc[0].tolist() == ["01234", 1.234, "1.5", pd.Timestamp("2024-02-01"), 1]
    assert book.x.tolist() == [1.234, 2.5, 1000.5]
    assert read_book(path, Options()).verbatim().x.tolist() == ["1.234", "2,5", "1.000,5"]
    with pytest.raises(gr.DataError, match="#DIV/0!.*row 3 of the sheet 'Data'"):
        gr.PoissonGLM("y ~ 1").fit(book)


def test_a_choice_of_sheet_is_never_silent(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Old=[["a", "b"], ["x", 1]], New=[["a", "b"], ["x", 2]])
    with pytest.warns(gr.RatingWarning, match="Only 'Old'.*sheet="):
        gr.read_table(path)
    assert [gr.read_table(path, sheet=sheet).b[0] for sheet in ("new", 1, 0)] == [2, 2, 1]
    with pytest.raises(gr.DataError, match="no sheet 'Nw'. Did you mean 'New'"):
        gr.read_table(path, sheet="Nw")


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "a\n1\n")
    with pytest.raises(gr.DataError, match="'a.csv', 'b.csv'"):
        gr.read_table(tmp_path / "two.zip")


def test_a_blank_cell_at_the_end_of_a_transport_file_loses_no_row(tmp_path):
    content = Path(__file__).with_name("files").joinpath("book.xpt").read_bytes()
    blanked = content.replace(b"01234", b" " * 5).replace(b"NA     ", b" " * 7)
    (tmp_path / "book.xpt").write_bytes(blanked)
    assert gr.read_table(tmp_path / "book.xpt").claims.tolist() == [0, 2]
