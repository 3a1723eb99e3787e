import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.data.spellings import twins


@pytest.mark.parametrize("variant", ["zürich", "Zürich ", "Zu\u0308rich", "Zür\xa0ich"])
def test_variants_of_a_level_are_never_priced_apart_in_silence(book, variant):
    book["zone"] = ["Zürich", variant, "B", "B"]
    with pytest.warns(gr.RatingWarning, match="'zone' has levels that differ only in case"):
        gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book)
    grouped = f"claims ~ group(zone, {{'Z': ['Zürich', {variant!r}]}})"
    assert gr.PoissonGLM(grouped, exposure="exposure").fit(book).warnings_ == []


def test_a_new_variant_is_explained(book):
    model = gr.PoissonGLM("claims ~ zone").fit(book)
    with pytest.raises(gr.DataError, match="set 'a' apart from 'A'"):
        model.predict({"zone": "a"})


def test_groups_are_watched_too():
    book = gr.datasets.simulate_motor(2000)
    model = gr.BuhlmannStraub("area", exposure="exposure").fit(book, book.premium)
    with pytest.warns(gr.RatingWarning, match="priced as new.*'a' apart from 'A'"):
        model.predict_rate({"area": "a"})
    book["area"] = ["a", *book.area[1:]]
    with pytest.warns(gr.RatingWarning, match="'A' and 'a'|'a' and 'A'"):
        model.fit(book, book.premium)


@pytest.mark.parametrize(("extra", "found"), [("Q", []), ("p7", [[7, 2000]]), ("P 7", [[7, 2000]])])
def test_twins_among_many(extra, found):
    assert twins([*(f"P{i}" for i in range(2000)), extra]) == found


@pytest.mark.parametrize("formula", ["claims ~ zone + 0 - id", "claims ~ . - id"])
def test_a_column_is_found_in_another_letter_case(book, formula):
    capitals = book.assign(id=range(4)).rename(columns=str.upper)
    model = gr.PoissonGLM(formula, exposure="exposure").fit(capitals)
    assert_allclose(model.predict(book), [0.5, 1.5, 0.75, 2.25])


def test_only_where_one_can_be_meant(book):
    with pytest.raises(gr.DataError, match="no column 'ZONE'"):
        gr.PoissonGLM("claims ~ ZONE").fit(book.assign(Zone=book.zone))
    model = gr.PoissonGLM("claims ~ zone + Zone").fit(book.assign(Zone=list("XYXY")))
    with pytest.raises(gr.DataError, match="no column 'Zone'"):
        model.predict(book)
    with pytest.raises(gr.FormulaError, match="predict itself"):
        gr.PoissonGLM("claims ~ Claims").fit(book)
    with pytest.raises(gr.DataError, match="count twice"):
        gr.PoissonGLM("claims ~ zone", exposure="exposure", weights="Exposure").fit(book)


def test_a_stray_full_stop_is_a_variant_too():
    with pytest.warns(gr.RatingWarning, match="'private' and 'private.'"):
        gr.PoissonGLM("n ~ use").fit({"use": ["private", "private.", "work"], "n": [1, 2, 3]})
