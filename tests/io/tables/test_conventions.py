"""Numbers, dates, encodings and layouts as people write them."""

import pickle

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glmrate as gr


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["0,5", "1,234"], [0.5, 1.234]),
        (["1,234.50", "1,234"], [1234.5, 1234]),
        (["1.234,5 €", "-2.000 €", "€ 3"], [1234.5, -2000, 3]),
        (["1,234,567", "1,000", "12,34,567"], [1234567, 1000, 1234567]),
        (["1\xa0234,5", "2\u202f000", "1 000 000"], [1234.5, 2000, 1e6]),
        (["CHF 1'234.50", "CHF 7"], [1234.5, 7]),
        (["kr. 1.234,50", "kr. 7"], [1234.5, 7]),
        (["12%", "7.3 %", "-0.1%", "0"], [0.12, 0.073, -0.001, 0]),
        (["$100", "($5)", "$(6)", "-$7", "$-8"], [100, -5, -6, -7, -8]),
        (["5-", "−6", "(0.5)", "1e3"], [-5, -6, -0.5, 1000]),
        (["1,5E+03", "１２"], [1500, 12]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["R11", "CAD1", "e0", "18-25"], ["R11", "CAD1", "e0", "18-25"]),
    ],
)
def test_formatted_numbers(column, cells, values):
    assert column(*cells).tolist() == values


@given(
    st.lists(st.integers(-(10**13), 10**13), min_size=1),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "${}", "{} EUR"]),
)
def test_any_amount_is_read_exactly(column, cents, marks, unit):
    swap = str.maketrans(",.", marks)
    cells = [unit.format(f"{c / 100:,.2f}".translate(swap)) for c in cents]
    assert column(*cells).tolist() == [c / 100 for c in cents]


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ('y,x\n1,"1,234"\n', 1234, 1.234),
        ("y;x\n1;1.234\n", 1.234, 1234),
        ("y\tx\n1\t1,234\n", 1234, 1.234),
        ('y,x,z\n1,1.234,"0,5"\n', 1.234, 1234),
        ("y;x;a;b\n1;1.234;0,5;0.5\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_stops_only_a_model_that_uses_it(file, content, as_point, as_comma):
    with pytest.warns(gr.RatingWarning, match="'x' is ambiguous.*decimal="):
        book = pickle.loads(pickle.dumps(gr.read_table(file(content))))
    assert gr.PoissonGLM("y ~ 1").fit(book).base_rate_ == pytest.approx(1)
    for formula in ["y ~ x", "y ~ log(x)"]:
        with pytest.raises(gr.DataError, match="'x'.*ambiguous.*line 2.*decimal="):
            gr.PoissonGLM(formula).fit(book)
    assert gr.read_table(file(content), decimal=".").x[0] == as_point
    assert gr.read_table(file(content), decimal=",").x[0] == as_comma


def test_another_column_settles_it_even_if_it_is_not_asked_for(file):
    book = gr.read_table(file("a;x;on;off\n0,5;1.234;01/02/2024;13/02/2024\n"), columns=["x", "on"])
    assert book.iloc[0].tolist() == [1234, pd.Timestamp("2024-02-01")]


def test_one_slip_does_not_multiply_a_column_by_a_thousand(column):
    with pytest.warns(gr.RatingWarning, match="ambiguous"):
        column("1.234", "2.345", "1,5")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "forty"], r"'forty' \(in row 3 of the data, line 7 of"),
        (["5%", "6%", "7"], "mixes units: '7'"),
        (["$5", "$6", "£7"], "mixes units: '£7'"),
    ],
)
def test_a_fault_is_named_with_its_line(file, cells, message):
    book = gr.read_table(file('Title\ny,x,note\n1,{},"a\nb"\n\n1,{},\n1,{},\n'.format(*cells)))
    with pytest.raises(gr.DataError, match=f"'x'.*{message}"):
        gr.PoissonGLM("y ~ x").fit(book)


@pytest.mark.parametrize(
    "cell",
    ["31/01/2024", "1/31/24", "31.01.2024", "2024/1/31", "31JAN2024", "31-Jan-24", "Jan 31, 2024"],
)
def test_dates(column, cell):
    assert column(cell, "NA")[0] == pd.Timestamp("2024-01-31")


def test_times_and_short_years(column):
    cells = ["1/31/2024 12:05 AM", "31JAN2024:13:00:01", "2024-01-31T10:00:00.5Z", "1/31/55"]
    moments = ["2024-01-31 00:05", "2024-01-31 13:00:01", "2024-01-31 10:00:00.5", "1955-01-31"]
    assert column(*cells).tolist() == list(map(pd.Timestamp, moments))


def test_day_or_month_first_is_not_guessed(column):
    with pytest.warns(gr.RatingWarning, match="day_first=True"):
        assert column("01/02/2024").tolist() == ["01/02/2024"]
    assert [column("01/02/2024", day_first=first)[0].month for first in (True, False)] == [2, 1]


def test_text_and_missing_values_can_be_declared(column):
    assert column("1.1", "1.10", text="X").tolist() == ["1.1", "1.10"]
    assert column("1", "?", "-999", na_values=["?", "-999"]).isna().tolist() == [False, True, True]


def test_western_text_needs_no_option(file):
    names = ["Île-de-France", "Zürich", "São João", "Côte-d’Or"]
    text = "x\n" + "\n".join(names)
    joined = text.encode().replace("ü".encode(), b"\xfc")
    for content in [text.encode("cp1252"), joined, text.replace("ü", "u\u0308")]:
        assert gr.read_table(file(content)).x.tolist() == names


@pytest.mark.parametrize(("name", "page"), [("Łódź", "cp1250"), ("Москва", "cp1251")])
def test_another_code_page_is_not_guessed_in_silence(file, name, page):
    path = file(f"x\n{name}\n".encode(page))
    with pytest.warns(gr.RatingWarning, match="encoding="):
        gr.read_table(path)
    assert gr.read_table(path, encoding=page).x[0] == name


@pytest.mark.parametrize(
    "rows",
    [
        "1,A,1,2\n2,B,2,3\nTotal,,3,5\n",
        "1,A,1,2\n2,B,2,3\n,,3,5\n",
        "1,A,1,2\n2,B,2,3\n,Summe,3,\n",
        "1,A,1,2\n,A Total,1,2\n2,B,2,3\n,B Total,2,3\n,Grand Total,3,5\n",
    ],
)
def test_totals_are_left_out_with_a_warning(file, rows):
    path = file("id,zone,claims,years\n" + rows)
    with pytest.warns(gr.RatingWarning, match="of totals.*line"):
        book = gr.read_table(path)
    assert (book.id.tolist(), book.id.dtype, book.claims.tolist()) == ([1, 2], "int64", [1, 2])
    assert len(gr.read_table(path, totals="keep")) == rows.count("\n")


@pytest.mark.parametrize("rows", ["A,1,1\nB,2,1\nC,3,2\n", "Theft,1,1\nFire,1,1\nTotal loss,1,1\n"])
def test_a_coincidence_is_no_total(file, rows):
    assert len(gr.read_table(file("cover,claims,years\n" + rows))) == 3


def test_export_details_and_remarks_are_not_rows(file):
    content = (
        "Report,Motor\nRows,2\n\n,Risk,,Result\na,b,c,d\n1,x,3,4\n2,y,3,4\n\n(2 rows affected)\n"
    )
    with pytest.warns(gr.RatingWarning, match="2 rows affected"):
        assert gr.read_table(file(content)).a.tolist() == [1, 2]


def test_the_header_and_separator_can_be_given(file):
    book = gr.read_table(file("p~q\na~b\n1~2\n"), header_row=2, separator="~")
    assert book.to_dict("list") == {"a": [1], "b": [2]}


def test_a_side_note_and_a_lone_column_of_decimal_commas(file):
    book = gr.read_table(file("a,b,c,\nx,y,z,\nx,y,z,check\nx,y,z,\n"))
    assert (list(book), len(book)) == (["a", "b", "c", "Unnamed: 3"], 3)
    assert gr.read_table(file("x\n0,5\n1,25\n")).x.tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"encoding": "rot13"}, {"header_row": 0}, {"separator": ";;"}]
)
def test_a_wrong_option_is_named(file, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        gr.read_table(file("a\n1\n"), **option)
