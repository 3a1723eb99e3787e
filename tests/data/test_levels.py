"""Levels, missing values and columns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

RATES = [0.5, 0.5, 1.5, 1.5]


def fit(book, formula="claims ~ zone", **options):
    return gr.PoissonGLM(formula, exposure="exposure", **options).fit(book)


def test_an_unseen_level_is_refused_even_if_it_was_declared(book):
    book["zone"] = pd.Categorical(book.zone, ["A", "B", "C"])
    with pytest.raises(gr.DataError, match=r"'zone'.*'C' \(1 row\)"):
        fit(book).predict_rate({"zone": ["A", "C"]})


@pytest.mark.parametrize(("rule", "rate"), [("base", 0.5), ("mean", 5 / 6)])
def test_a_fallback_warns_with_its_row_count(book, rule, rate):
    model = fit(book).set_params(unseen=rule)
    with pytest.warns(gr.RatingWarning, match="2 rows"):
        assert_allclose(model.predict_rate({"zone": ["C", "B", "D"]}), [rate, 1.5, rate])


def test_an_empty_cell_of_an_interaction_is_unseen():
    book = {"a": list("ppqq"), "b": list("stss"), "exposure": [3, 1, 1, 1], "claims": [3, 2, 4, 2]}
    model = fit(book, "claims ~ a * b")
    assert "q:t" not in list(model.relativities().level)
    assert_allclose(model.predict_rate(book), [1, 2, 3, 3])
    with pytest.raises(gr.DataError, match="q:t"):
        model.predict_rate({"a": "q", "b": "t"})
    with pytest.warns(gr.RatingWarning, match="q:t"):
        assert_allclose(model.set_params(unseen="base").predict_rate({"a": "q", "b": "t"}), [6])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_missing_value_is_refused_or_priced_apart(book, gap):
    holed = book.assign(zone=pd.Series(["A", "A", gap, gap], dtype=object))
    for call in (fit, fit(book).predict):
        with pytest.raises(gr.DataError, match="'zone' has missing.*positions 2, 3"):
            call(holed)
    assert_allclose(fit(holed, missing="level").predict_rate(holed), RATES)


def test_a_missing_number_can_be_a_level():
    book = {"x": [0, 1, np.nan, np.nan], "exposure": [1] * 4, "claims": [1, 2, 4, 6]}
    for term in ("x", "band(x, [1])"):
        assert_allclose(fit(book, f"claims ~ {term}", missing="level").predict(book), [1, 2, 5, 5])


@pytest.mark.parametrize(
    "dtype", [object, "string", "string[pyarrow]", pd.CategoricalDtype(["B", "A"])]
)
def test_text_matches_by_value(book, dtype):
    other = book.astype({"zone": dtype})
    assert_allclose(fit(book).predict_rate(other), RATES)
    assert_allclose(fit(other).predict_rate(book), RATES)


@pytest.mark.parametrize(
    "zone",
    [
        [1.0, 2.0],
        ["1", "2"],
        ["01", "02"],
        pd.Categorical([1, 2], [2, 1]),
        pd.array([1, 2], "Int8"),
    ],
)
def test_codes_match_by_value(book, zone):
    model = fit(book.assign(zone=[1, 1, 2, 2]), "claims ~ C(zone)")
    assert_allclose(model.predict_rate({"zone": zone}), [0.5, 1.5])


def test_a_code_that_could_mean_two_levels_is_refused(book):
    with pytest.raises(gr.DataError, match="not seen"):
        fit(book.assign(zone=["01", "01", "001", "001"])).predict_rate({"zone": [1]})


def test_polars_categories_and_enums(book):
    for dtype in (pl.Categorical, pl.Enum(["C", "B", "A"])):
        table = pl.from_pandas(book).with_columns(pl.col("zone").cast(dtype))
        assert_allclose(fit(table).predict_rate(book), RATES)


def test_an_object_column_of_numbers_is_numeric_but_a_stray_word_is_refused(book):
    numbers = fit(book.assign(zone=pd.Series([1, 1.0, 2, 2], dtype=object)))
    assert list(numbers.relativities().level) == ["per unit"]
    with pytest.raises(gr.DataError, match="'zone' mixes numbers with text: 'n/a'"):
        fit(book.assign(zone=[1, 1, 2, "n/a"]))


def test_an_array_has_numbered_columns_and_a_fixed_width(book):
    array = book[["zone", "exposure"]].to_numpy()
    model = gr.PoissonGLM(exposure="x1").fit(array, book.claims)
    assert_allclose(model.predict_rate(array), RATES)
    with pytest.raises(gr.DataError, match="expecting 2"):
        model.predict(array[:, :1])


def test_a_misspelt_column_suggests_the_nearest(book):
    with pytest.raises(gr.DataError, match="Did you mean 'zone'"):
        fit(book, "claims ~ zoen")


def test_y_given_twice_must_agree(book):
    with pytest.raises(gr.DataError, match="differs.*position 3"):
        gr.PoissonGLM("claims ~ zone").fit(book, [1, 1, 2, 2])


def test_columns_that_give_the_answer_away(book):
    with pytest.raises(gr.DataError, match="'claims' equals y"):
        gr.PoissonGLM(exposure="exposure").fit(book, book.claims)
    with pytest.warns(gr.RatingWarning) as caught:
        gr.PoissonGLM().fit({"paid": [0, 0, 120.0, 700, 0, 30]}, [0, 0, 1, 2, 0, 1])
    assert "'paid' is filled only where y > 0" in str(caught[0].message)


def test_names_stay_text_in_a_notebook(book):
    page = fit(book.assign(zone=["<b>", "<b>", "a&b", "a&b"]))._repr_html_()
    assert "&lt;b&gt;" in page
    assert "a&amp;b" in page
