import csv
import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import glmrate as gr
from glmrate.io.tables import writing
from glmrate.io.tables.reading import Options, read_book
from glmrate.io.tables.writing import write_csv, write_table


def rows_written(frame):
    stream = io.BytesIO()
    write_csv(frame, stream)
    return list(csv.reader(io.StringIO(stream.getvalue().decode(), newline="")))


@pytest.mark.parametrize("name", ["book.csv", "book.parquet", "BOOK.PQ"])
def test_a_book_of_several_blocks_comes_back_exactly(tmp_path, name):
    book = gr.datasets.simulate_motor(70_000).assign(rate=lambda b: b.premium / b.exposure)
    write_table(book, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(b"policy" if "csv" in name else b"PAR1")
    assert_frame_equal(gr.read_table(tmp_path / name), book, check_exact=True)


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_floats_round_trip_bit_for_bit(values):
    cells = [float(cell) for (cell,) in rows_written(pd.DataFrame({"x": values}))[1:]]
    assert np.array(cells).tobytes() == np.array(values).tobytes()


@given(st.lists(st.text(alphabet='ab1 ,;"\n\r\té').map("x{}".format), min_size=1))
def test_text_round_trips(cells):
    assert rows_written(pd.DataFrame({"x": cells}))[1:] == [[cell] for cell in cells]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\t=A1", "\n=A1", "=1\n+2", "-x", "＝1"]
)
def test_a_formula_gets_an_apostrophe(text, dtype):
    frame = pd.DataFrame({text: pd.Series([text, "plain"], dtype=dtype)})
    assert rows_written(frame) == [["'" + text], ["'" + text], ["plain"]]


@pytest.mark.parametrize(
    "text", ["-5", "+5", "-0.5", "-.5", "-1e-3", " -5", "-1,234.50", "-5%", "-inf", "-", "a=b"]
)
def test_numbers_and_harmless_text_do_not(text):
    assert rows_written(pd.DataFrame({text: [text]})) == [[text], [text]]


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ([-5, 3], ["-5", "3"]),
        ([-1.0, np.nan], ["-1.0", ""]),
        (np.float32([0.1, -2]), ["0.1", "-2.0"]),
        (pd.array([2**53 + 1, None]), ["9007199254740993", ""]),
        ([True, False], ["True", "False"]),
        ([-5, "=A1", None, 0.1], ["-5", "'=A1", "", "0.1"]),
        ([None, None], ["", ""]),
        ([-(10**30)], ["-" + str(10**30)]),
        ([decimal.Decimal("-1.50")], ["-1.50"]),
        (pd.to_datetime(["2024-02-29", None]), ["2024-02-29", ""]),
        ([datetime.date(2024, 2, 29)], ["2024-02-29"]),
        (pd.Categorical([-1, None]), ["-1", ""]),
        (pd.cut([1], [0, 2]), ["(0, 2]"]),
    ],
)
def test_every_type_is_written_plainly(values, cells):
    assert rows_written(pd.DataFrame({"x": values}))[1:] == [[cell] for cell in cells]


def test_a_file_read_verbatim_is_written_back_unchanged(tmp_path):
    content = b'id, a,b,,\n007,1.50,NA,,\n008,-5,"x,""y""",,\n009,1e3,,,\n'
    (tmp_path / "in.csv").write_bytes(content)
    write_table(read_book(tmp_path / "in.csv", Options()).verbatim(), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == content


def test_a_table_of_no_rows_has_its_header(book):
    assert rows_written(book.head(0)) == [["zone", "exposure", "claims"]]


def test_parquet_keeps_text_as_it_is_and_takes_a_mixed_column(tmp_path):
    write_table(pd.DataFrame({"a": ["=1", "x"], "b": [1, "two"]}), tmp_path / "out.parquet")
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert written.to_dict("list") == {"a": ["=1", "x"], "b": ["1", "two"]}


def test_a_failed_write_leaves_the_earlier_file_whole(book, tmp_path, monkeypatch):
    def full_disk(frame, stream):
        stream.write(b"half")
        raise OSError("disk full")

    path = tmp_path / "out.csv"
    path.write_text("earlier")
    monkeypatch.setattr(writing, "write_csv", full_disk)
    with pytest.raises(OSError, match="disk full"):
        write_table(book, path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_what_cannot_be_written_is_refused(book, tmp_path):
    with pytest.raises(gr.DataError, match="not .xlsx"):
        write_table(book, tmp_path / "out.xlsx")
    with pytest.raises(gr.DataError, match="more than one column named 'zone'"):
        write_table(book[["zone", "zone"]], tmp_path / "out.parquet")
    assert not list(tmp_path.iterdir())
