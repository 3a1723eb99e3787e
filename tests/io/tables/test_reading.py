import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import glmrate as gr
from glmrate.data.columns import from_pandas
from glmrate.io.tables.reading import Options, read_book


def plain(series):
    return [None if pd.isna(value) else value for value in series.tolist()]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "-2", "+3", " 4 ", "0"], [1, -2, 3, 4, 0]),
        (["0.5", ".5", "5.", "1e3", "-1E-2", "-inf"], [0.5, 0.5, 5.0, 1e3, -0.01, -np.inf]),
        (["1", "", "NA", "NaN", "null", "#N/A", "."], [1.0, *[None] * 6]),
        (["01", "2", "10", ""], ["01", "2", "10", None]),
        (["01", "2A", "75", "NA"], ["01", "2A", "75", "NA"]),
        (["NA", "EU", "", "None", "null"], ["NA", "EU", None, "None", "null"]),
        (["NA", "NA"], ["NA", "NA"]),
        (["INF", "NAN"], ["INF", "NAN"]),
        (["A", " B ", "C", "1"], ["A", "B", "C", "1"]),
        (["0x1F", "0x20"], ["0x1F", "0x20"]),
        (["TRUE", "false", "True"], [True, False, True]),
        (["true", ""], [True, None]),
        (["", " "], [None, None]),
        (["9007199254740993", ""], [9007199254740993, None]),
        (["12345678901234567890123", "1"], ["12345678901234567890123", "1"]),
        (["2024-02-29", ""], [pd.Timestamp("2024-02-29"), None]),
        (["2023-02-29"], ["2023-02-29"]),
        (["Île-de-France", "a,b", "two\nlines"], ["Île-de-France", "a,b", "two\nlines"]),
    ],
)
def test_a_column_gets_the_type_that_its_cells_spell(column, cells, values):
    got = plain(column(*cells))
    assert got == values
    assert list(map(type, got)) == list(map(type, values))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_floats_are_read_exactly(column, values):
    assert column(*map(repr, values)).to_numpy().tobytes() == np.array(values).tobytes()


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["18", "forty", "25", "NA"], [18, "forty", 25, None]),
        (["0.5", "?"], [0.5, "?"]),
        (["unknown"] * 5 + ["1", "2"], ["unknown"] * 5 + [1, 2]),
        (["0"] * 5 + ["tbc", "-"], [0] * 5 + ["tbc", "-"]),
        (["0.5", "0.25", "0,5"], [0.5, 0.25, "0,5"]),
        (["1.5", "007", "2.5"], [1.5, "007", 2.5]),
    ],
)
def test_a_stray_word_never_makes_a_factor(column, cells, values):
    series = column(*cells)
    assert plain(series) == values
    assert "mixes numbers with text" in from_pandas(series, "x").doubt


@pytest.mark.parametrize("last", ["0", "007", "-1", "2.5", "1e3", "", "old", "0x1F", "9" * 19])
@pytest.mark.parametrize("spelling", ["{}", "{}.5"])
def test_the_order_of_rows_does_not_change_a_columns_type(column, spelling, last):
    """Varied first rows take a short cut, which must agree with the general rule."""
    varied = [spelling.format(i) for i in range(1000)]
    repeated = [spelling.format(1)] * 1000
    short_cut, general = column(*varied, *repeated, last), column(*repeated, *varied, last)
    assert short_cut.dtype == general.dtype
    assert plain(short_cut[:1000]) == plain(general[1000:2000])
    assert plain(short_cut[2000:]) == plain(general[2000:])


def test_a_late_word_or_code_is_seen(file):
    table = gr.read_table(file("age,zip\n" + "30,75001\n" * 200_000 + "old,01000\n"))
    assert table.iloc[[0, -1]].to_numpy().tolist() == [[30, "75001"], ["old", "01000"]]


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1,x\n2,y",
        "\ufeffa,b\r\n1,x\r\n2,y\r\n",
        "\ufeff\n\ufeffa,b\n1,x\n2,y\n",
        "a,b\r1,x\r2,y\r",
        '\n"a","b"\n"1","x"\n\n2,y\n\n',
        " a , b\n1, x\n2, y\n",
        "a,b,,\n1,x,,\n2,y,,\n",
        "a,b\n1,x,\n2,y,\n",
        ",,\n,a,b\n,1,x\n,,\n,2,y\n,,\n",
        "a,b\n1,x\n   \n2,y\n,,,,\n",
        'a, "b"\n1, "x"\n2, "y"\n',
        "a;b\n1;x\n2;y\n",
        "a\tb\n1\tx\n2\ty\n",
        "a,\tb\n1,\tx\n2,\ty\n",
        "a|b\n1|x\n2|y\n",
        "sep=;\na;b\n1;x\n2;y\n",
        "Motor book\n\na,b\n1,x\n2,y\n",
        "Motor book, 2024\n\na;b\n1;x\n2;y\n",
        "Motor book,\n,\na,b\n1,x\n2,y\n",
        "a,b\n1,x\0\0\n2,y\n\x1a",
        *("a,b\n1,x\n2,y\n".encode(name) for name in ["utf-16", "utf-16-be", "utf-32"]),
        *(pack.compress(b"a,b\n1,x\n2,y\n") for pack in [bz2, lzma]),
        gzip.compress(b"a,b\n1,x\n2,y\n", mtime=0),
        pa.compress(b"a,b\n1,x\n2,y\n", "zstd", asbytes=True),
    ],
)
def test_ordinary_variations_give_the_same_table(file, content):
    assert_frame_equal(gr.read_table(file(content)), pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}))
    assert len(read_book(file(content), Options()).verbatim()) == 2


def test_a_blank_line_of_a_single_column_is_a_missing_value(file):
    assert plain(gr.read_table(file("a\n1\n\n2\n\n")).a) == [1, None, 2]


@pytest.mark.parametrize("content", ["a,b", "a,b\n"])
def test_a_header_alone_is_a_table_of_no_rows(file, content):
    assert (
        gr.read_table(file(content)).shape
        == read_book(file(content), Options()).verbatim().shape
        == (0, 2)
    )


def test_row_labels_from_pandas_or_r_are_kept(file):
    assert list(gr.read_table(file(",a\n0,x\n"))) == ["Unnamed: 0", "a"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff \n\n", "is empty"),
        ("a,b\n1,2\n3\n", "1 cell on line 3, but 2 names"),
        ("a,b\n1,2\n\n3,4,5\n", "3 cells on line 4"),
        ('a,b\n1,"x\n2,y\n3,z\n', "does not end properly, from line 2"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "does not end properly, from line 2"),
        ('a,b\n1,"x', "does not end properly, from line 2"),
        ("a,b,a \n1,2,3\n", "more than one column named 'a'"),
        (b"PK\x03\x04\x14\x00", "Excel"),
        (bytes(range(256)), "binary"),
        (b"PAR1\x00\x15 cut short", "damaged"),
    ],
)
def test_a_faulty_file_is_refused_by_name(file, content, message):
    with pytest.raises(gr.DataError, match=rf"book\.csv.*{message}"):
        gr.read_table(file(content))


def test_a_path_that_is_no_file_is_refused(file):
    folder = file("a\n1\n").parent
    with pytest.raises(gr.DataError, match="does not exist. Did you mean 'book.csv'"):
        gr.read_table(folder / "bok.csv")
    with pytest.raises(FileNotFoundError):
        gr.read_table(folder / "nowhere" / "book.csv")
    with pytest.raises(gr.DataError, match="is a folder"):
        gr.read_table(folder)
    with pytest.raises(gr.DataError, match="not a DataFrame"):
        gr.read_table(pd.DataFrame())


@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_columns_are_chosen_by_name(book, tmp_path, save):
    path = tmp_path / "book"
    getattr(book, save)(path, index=False)
    assert_frame_equal(gr.read_table(path), book)
    assert_frame_equal(gr.read_table(path, columns=["Claims", "zone"]), book[["claims", "zone"]])
    with pytest.raises(gr.DataError, match="no column 'exposur'. Did you mean 'exposure'"):
        gr.read_table(path, columns=["exposur"])


@pytest.mark.parametrize("policies", [[1, 2], ["p7", "p9"]])
def test_parquet_keeps_a_named_index_categories_and_long_integers(tmp_path, policies):
    frame = pd.DataFrame(
        {
            "band": pd.Categorical(["low", "high"], ["low", "high"], ordered=True),
            "key": pd.array([2**53 + 1, None]),
            "policy": policies,
        }
    )
    frame.set_index("policy").to_parquet(tmp_path / "named.parquet")
    frame.set_axis(["p", "q"]).to_parquet(tmp_path / "unnamed.parquet")
    for name in ["named.parquet", "unnamed.parquet"]:
        assert_frame_equal(gr.read_table(tmp_path / name), frame)
        assert_frame_equal(read_book(tmp_path / name, Options()).verbatim(), frame)


def test_faulty_parquet_is_refused(tmp_path):
    path = tmp_path / "book.parquet"
    pq.write_table(pa.table([[1], [2]], names=["a", "a"]), path)
    with pytest.raises(gr.DataError, match="more than one column named 'a'"):
        gr.read_table(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(gr.DataError, match="is not Parquet"):
        gr.read_table(path)


def test_verbatim_cells_are_as_typed(file):
    table = read_book(file(' a,b\n1.50,NA\n 007,\n1e3,"x,""y"""\n'), Options()).verbatim()
    assert table.to_dict("list") == {" a": ["1.50", " 007", "1e3"], "b": ["NA", "", 'x,"y"']}


@pytest.mark.parametrize("name", ["freMTPL2freq", "dataCar", "dataOhlsson"])
def test_real_books_saved_by_pandas_come_back_exactly(portfolio, tmp_path, name):
    book = portfolio(name).head(5000)
    book.to_csv(tmp_path / "book.csv", index=False)
    assert_frame_equal(gr.read_table(tmp_path / "book.csv"), book, check_exact=True)
