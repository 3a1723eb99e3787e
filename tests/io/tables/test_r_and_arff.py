"""Files from R, which from_r/write.R wrote, and from Weka."""

import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import glmrate as gr

FROM_R = Path(__file__).with_name("from_r")
BOOK = {
    "zip": ["01234", None, "90210"],
    "region": ["NA", "Zürich, Nord", None],
    "size": ["small", "large", "small"],
    "years": [0.25, None, 1],
    "claims": [0, 2, None],
    "id": [1, 2, 3],
    "garage": [True, None, False],
    "start": [pd.Timestamp("2024-02-29"), pd.Timestamp("1960-01-01"), None],
    "sold": [pd.Timestamp("2024-01-01 00:30"), None, pd.Timestamp("2024-07-01 12:00")],
}


def plain(table):
    return {name: [None if pd.isna(v) else v for v in own] for name, own in table.items()}


@pytest.mark.parametrize(
    "name", ["book.rds", "ascii.rds", "book.rda", "spaces.txt", "tabs.txt", "semicolons.txt"]
)
def test_every_way_that_r_saves_a_book_gives_the_same_values(name):
    assert plain(gr.read_table(FROM_R / name)) == BOOK


def test_factors_keep_their_order_even_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.write(FROM_R / "book.rds", "book.rds")
    book = gr.read_table(tmp_path / "book.zip", columns=["size", "region"])
    assert book["size"].dtype == pd.CategoricalDtype(["small", "large"], ordered=True)
    assert book.region.cat.categories.tolist() == ["Zürich, Nord", "NA"]


def test_a_choice_of_data_frame_is_never_silent():
    with pytest.warns(gr.RatingWarning, match="'book', 'rates'. Only 'book'"):
        assert plain(gr.read_table(FROM_R / "several.rda")) == BOOK
    for sheet in ("rates", 1):
        rates = gr.read_table(FROM_R / "several.rda", sheet=sheet)
        assert plain(rates) == {"Unnamed: 0": ["A", "é"], "rate": [1.5, 2]}
    with pytest.raises(gr.DataError, match="Did you mean 'rates'"):
        gr.read_table(FROM_R / "several.rda", sheet="rate")


def test_what_cannot_be_read_names_r(file, monkeypatch):
    with pytest.raises(gr.DataError, match="R data file with no data frame"):
        gr.read_table(FROM_R / "matrix.rds")
    with pytest.raises(gr.DataError, match="damaged, or is not R data"):
        gr.read_table(file((FROM_R / "ascii.rds").read_bytes()[:300]))
    with pytest.raises(gr.DataError, match="names its own columns"):
        gr.read_table(FROM_R / "book.rds", names=["a"])
    monkeypatch.setitem(sys.modules, "rdata.parser", None)
    with pytest.raises(gr.DataError, match=r"R data file.*glmrate\[r\]"):
        gr.read_table(FROM_R / "book.rds")


ARFF = """% Invented
@RELATION book
@attribute 'sum insured' REAL
@attribute zone {'B,1', A, '?'}
@attribute doors {5,3}
@attribute zip string
@attribute start date "yyyy-MM-dd"
@data
"""


@pytest.mark.parametrize(
    "rows",
    [
        "1.250,'A',3,007,2024-01-31\n?,'B,1',5,12,?\n07,'?',?,?,?\n",
        "1.250, A ,3,'007',\"2024-01-31\" % new\r\n% old\n\n?,\"B,1\",5,12,?\n07,'\\?',?,?,?",
    ],
)
def test_arff_columns_have_their_declared_types(file, rows):
    book = gr.read_table(file(ARFF + rows))
    assert plain(book) == {
        "sum insured": [1.25, None, 7],
        "zone": ["A", "B,1", "?"],
        "doors": [3, 5, None],
        "zip": ["007", "12", None],
        "start": [pd.Timestamp("2024-01-31"), None, None],
    }
    assert book.doors.cat.categories.tolist() == [5, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ARFF + "1,A,3\n", "3 cells on line 9, but 5 ARFF attributes"),
        (ARFF + "1,C,3,x,?\n", "'C' in column 'zone'"),
        (ARFF + "{0 1, 1 A}\n", "sparse ARFF"),
        (ARFF.replace("string", "relational"), "ARFF attribute that cannot be read"),
        (ARFF.replace("@data", ""), "ARFF file with no @data"),
    ],
)
def test_faulty_arff_is_refused(file, content, message):
    with pytest.raises(gr.DataError, match=message):
        gr.read_table(file(content))
