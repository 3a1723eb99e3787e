"""A value has one meaning, whatever its type or its table."""

import datetime
import pickle
import uuid
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import load_workbook
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import glmrate as gr
from glmrate.data.bands import cut
from glmrate.data.columns import as_column
from glmrate.data.values import as_written, instant

LITRES = ["0.7", "1.2", "1.4", "1.6", "1.9"]
STORED = {
    "float16": np.array(LITRES, np.float16),
    "float32": np.array(LITRES, np.float32),
    "nullable": pd.array(np.array(LITRES, np.float32), "Float32"),
    "category": pd.Categorical(np.array(LITRES, np.float32)),
    "list": [*map(np.float32, LITRES[:-1]), 1.9],
    "widened": np.array(LITRES, np.float32).tolist(),
    "decimal": list(map(Decimal, LITRES)),
    "text": LITRES,
    "arrow decimal": pa.array(map(Decimal, LITRES), pa.decimal128(9, 2)),
    "arrow long decimal": pa.array(map(Decimal, LITRES), pa.decimal128(38, 30)),
    "arrow dictionary": pa.array(np.array(LITRES, np.float32)).dictionary_encode(),
}
STARTS = pd.to_datetime(["2021-03-01", "2021-12-31", "2022-01-01", "2023-05-05"])


@pytest.mark.parametrize("kind", STORED)
@pytest.mark.parametrize(
    ("term", "rates"),
    [
        ("band(x, [1.4, 1.9])", [1.5, 1.5, 3.5, 3.5, 5]),
        ("C(x)", [1, 2, 3, 4, 5]),
        ("I(x >= 1.4)", [1.5, 1.5, 4, 4, 4]),
        ("I(x <= 1.2)", [1.5, 1.5, 4, 4, 4]),
        ("I(x in [0.7, 1.6])", [2.5, 10 / 3, 10 / 3, 2.5, 10 / 3]),
    ],
)
def test_a_number_is_what_was_written(kind, term, rates):
    plain, y = {"x": list(map(float, LITRES))}, [1, 2, 3, 4, 5]
    other = (pa.table if "arrow" in kind else dict)({"x": STORED[kind]})
    model = gr.PoissonGLM(term).fit(plain, y)
    assert_allclose(model.predict(other), rates)
    assert_allclose(model.to_plan().predict(other), rates)
    assert_allclose(model.fit(other, y).predict(plain), rates)


def test_float32_widens_to_the_digits_that_numpy_prints():
    random = np.random.default_rng(0)
    anything = random.integers(0, 2**32, 30_000, np.uint32).view(np.float32)
    powers = np.float32(2.0 ** np.arange(-149, 128))
    usual = np.float32([*random.lognormal(0, 5, 30_000), *np.arange(3000) / 100, -np.inf])
    for x in (anything, powers, np.nextafter(powers, np.float32(0)), usual, -usual[::2]):
        assert_array_equal(as_written(x), [float(str(value)) for value in x])


@pytest.mark.parametrize("n_edges", [5, 60])
def test_bands_do_not_depend_on_the_width_of_a_float(n_edges):
    edges, x = np.arange(1, n_edges + 1) / 10, np.arange(700) / 100
    right = np.searchsorted(edges, x, side="right")
    for own in (edges, np.float32(edges)):  # 0.1 could learn its edges from widened values
        for column in (x, np.float32(x), np.float32(x).astype(float)):
            assert_array_equal(cut(column, own.tolist()).codes, right)
    assert_array_equal(cut(np.nextafter(edges, 0), edges.tolist()).codes, np.arange(n_edges))


def test_autoglm_prices_float32_as_float64():
    random = np.random.default_rng(0)
    book = pd.DataFrame({"bonus": random.choice([0.6, 0.69, 0.7, 0.9], 2000)})
    y = random.poisson(np.where(book["bonus"] < 0.7, 1, 3))
    narrow = book.astype("float32")
    model = gr.AutoGLM(cv=2, interactions=0).fit(narrow, y)
    assert_array_equal(model.predict(book), model.predict(narrow))
    assert_allclose(model.predict({"bonus": [0.69, 0.7]}), [1, 3], rtol=0.1)


def test_autoglm_bands_infinity_and_dates():
    random = np.random.default_rng(0)
    book = pd.DataFrame({"limit": random.choice([1e6, 2e6, np.inf], 2000)})
    book["d"] = random.choice(STARTS, 2000)
    y = random.poisson(np.where(book["limit"] > 2e6, 3, 1) * np.where(book["d"] < STARTS[2], 1, 2))
    model = gr.AutoGLM("limit + band(d, 4)", cv=2, interactions=0).fit(book, y)
    new = {"limit": [2e6, np.inf, np.inf], "d": STARTS[:3]}
    for pricer in (model, model.to_plan(), gr.PoissonGLM(model.formula_).fit(book, y)):
        assert_allclose(pricer.predict(new), [1, 3, 6], rtol=0.1)


def test_decimals_keep_gaps_signs_and_long_codes():
    array = pa.array([Decimal(1), None, Decimal("-0.70"), Decimal("0.70")])
    assert_array_equal(as_column(array[1:], "x"), [np.nan, -0.7, 0.7])
    codes = pa.table({"id": [Decimal(2**60), Decimal(2**60 + 1)]})
    assert_allclose(gr.PoissonGLM("C(id)").fit(codes, [1, 5]).predict({"id": 2**60 + 1}), [5])


def test_text_that_may_have_a_thousands_point_is_no_number():
    model = gr.PoissonGLM("band(x, [100])").fit({"x": [1, 200]}, [1, 2])
    with pytest.raises(gr.DataError, match=r"holds text.*'12\.500'"):
        model.predict({"x": "12.500"})


def test_extension_types_are_their_values():
    ids = [uuid.UUID(int=1), uuid.UUID(int=2)]
    book = pd.DataFrame(
        {"year": pd.PeriodIndex(["2023", "2024"], freq="Y"), "age": pd.cut([20, 50], [0, 30, 99])}
    ).assign(span=pd.interval_range(0, 2))
    arrow = pa.Table.from_pandas(book)
    if hasattr(pa, "uuid"):  # from pyarrow 18
        arrow = arrow.append_column("id", pa.array([i.bytes for i in ids], pa.uuid()))
    book["id"] = list(map(str, ids))
    for name in arrow.column_names:
        assert_allclose(gr.PoissonGLM(name).fit(arrow, [1, 2]).predict(book), [1, 2])
    objects = pl.DataFrame({"id": pl.Series(ids, dtype=pl.Object)})
    assert_allclose(gr.PoissonGLM("id").fit(objects, [1, 2]).predict(book), [1, 2])


def test_a_duration_matches_in_either_spelling():
    terms = [datetime.timedelta(days=1), datetime.timedelta(days=365, hours=6)]
    model = gr.PoissonGLM("C(term)").fit(pa.table({"term": terms}), [1, 2])
    assert_allclose(model.predict(pd.DataFrame({"term": terms})), [1, 2])


@pytest.mark.parametrize(
    "term", ["C(x)", "band(x, [2e6])", "band(x, 2)", "I(x > 1e6)", "minimum(x / 1e6, 2)"]
)
def test_infinity_is_above_every_number(term):
    book = {"x": [1e6, 1e6, np.inf, np.inf]}
    model = gr.PoissonGLM(term).fit(book, [1, 1, 2, 4])
    assert_allclose([model.predict(book), model.to_plan().predict(book)], [[1, 1, 3, 3]] * 2)
    with pytest.raises(gr.DataError, match="'x' is infinite"):
        gr.PoissonGLM("x").fit(book, [1, 1, 2, 4])


@pytest.mark.parametrize(
    "edges", [[-np.inf, 26, np.inf], list(np.float32([26])), list(np.array([26])), [Decimal(26)]]
)
def test_edges_may_come_from_an_f_string(edges):
    book = {"age": [20, 22, 26, 50]}
    model = gr.PoissonGLM(f"band(age, {edges})").fit(book, [3, 5, 1, 1])
    assert_allclose(model.predict(book), [4, 4, 1, 1])


@pytest.mark.parametrize(
    "term",
    [
        "band(d, ['2022-01-01'])",
        f"band(d, {[STARTS[2]]})",
        f"band(d, {[STARTS[2].date()]})",
        "band(d, 2)",
        "I(d >= '2022-01-01')",
        "I('2021-12-31 23:59' > d)",
    ],
)
def test_dates_are_banded_and_compared(term):
    model = gr.PoissonGLM(term).fit({"d": STARTS}, [1, 3, 4, 8])
    for dates in (STARTS.date, STARTS.astype(str), STARTS.to_period("M"), STARTS.to_period("Q")):
        assert_allclose(model.predict({"d": dates}), [2, 2, 6, 6])
    assert_allclose(model.predict({"d": np.datetime64("2022-01-01")}), [6])
    for wrong in (2022, "01/02/2022", "2022-02-30"):
        with pytest.raises(gr.DataError, match="'d' is used as a date"):
            model.predict({"d": wrong})


def test_bands_of_dates_are_named_saved_and_edited_as_dates(tmp_path):
    book = pd.DataFrame({"d": STARTS, "y": [1, 3, 4, 8]})
    model = gr.PoissonGLM("y ~ band(d, 2)").fit(dd.from_pandas(book, npartitions=2))
    gr.save(model, tmp_path / "model.json")
    for copy in (gr.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert list(copy.relativities()["level"]) == ["< 2022-01-01", ">= 2022-01-01"]
        assert_allclose(copy.predict(book), [2, 2, 6, 6])
    assert_allclose(gr.factor_table(model, book, "d")["relativity"], [1, 3])
    plan = model.to_plan()
    assert plan.tables["band(d, 2)"]["from"][1] == STARTS[2]
    assert_allclose(plan.edit("d", set={STARTS[3]: 2}).predict(book), [2, 2, 4, 4])
    plan.to_excel(path := tmp_path / "plan.xlsx")
    workbook = load_workbook(path)
    workbook["d"]["B5"], workbook["d"]["A6"] = datetime.date(2023, 1, 1), "2023-01-01"
    workbook.save(path)
    assert_allclose(gr.RatingPlan.from_excel(path).predict(book), [2, 2, 2, 6])


def test_dates_that_fuse_into_one_band_are_still_priced():
    model = gr.PoissonGLM("fuse(band(d, 2), alpha=100)").fit({"d": STARTS}, [1, 3, 4, 8])
    assert list(model.relativities()["level"]) == ["all"]
    assert_allclose(model.to_plan().predict({"d": STARTS}), 4, rtol=1e-6)


def test_a_date_that_is_held_stays_a_date():
    book = {"d": STARTS, "sold": STARTS[::-1]}
    plan = gr.PoissonGLM("I(d > sold)").fit(book, [1, 3, 4, 8]).to_plan({"sold": STARTS[2]})
    assert_allclose(plan.predict({"d": STARTS}), [2, 2, 2, 6])


def test_a_time_zone_is_read_in_utc_and_warns_where_that_matters():
    model = gr.PoissonGLM("band(d, ['2022-01-01'])").fit({"d": STARTS}, [1, 3, 4, 8])
    assert_allclose(model.predict({"d": pd.Timestamp("2022-01-01 01:00+01:00")}), [6])
    with pytest.warns(gr.RatingWarning, match="read in UTC. In 1 row"):
        assert_allclose(model.predict({"d": STARTS.tz_localize("Europe/Paris")}), [2, 2, 2, 6])


def test_only_real_days_are_dates():
    for year in (1900, 2000, 2023, 2024):
        texts = [f"{year}-{month:02d}-{day:02d}" for month in range(14) for day in range(33)]
        real = pd.date_range(f"{year}-01-01", f"{year}-12-31").astype(str).tolist()
        assert [str(when) for when in map(instant, texts) if when is not None] == real


@pytest.mark.parametrize("term", ["smooth(d)", "log(d)", "band(d, [2022])", "I(d > 2022)", "d"])
def test_a_date_is_no_number(term):
    with pytest.raises(gr.DataError, match="holds dates"):
        gr.PoissonGLM(term).fit({"d": STARTS}, [1, 3, 4, 8])


def test_rows_records_and_batches_are_read_by_name():
    book = pd.DataFrame({"age": [20, 30, 40, 50], "power": [4, 9, 5, 7]})
    model = gr.PoissonGLM("age + power").fit(book, [5, 4, 2, 1])
    right, turned = model.predict(book), book[["power", "age"]]
    records = turned.to_dict("records")
    for pricer in (model, model.to_plan()):
        for table in (records, pa.RecordBatch.from_pandas(turned), turned.to_records(index=False)):
            assert_allclose(pricer.predict(table), right)
        assert_allclose(pricer.predict(turned.iloc[1]), right[1:2])
        with pytest.raises(gr.DataError, match="'age' has missing values.*position 1"):
            pricer.predict([records[0], {"power": 4}])


def test_a_sparse_matrix_is_a_table():
    X = pd.DataFrame({"zone": list("AABBC")})
    pipeline = make_pipeline(OneHotEncoder(drop="first"), gr.PoissonGLM()).fit(X, [1, 1, 2, 4, 5])
    assert_allclose(pipeline.predict(X), [1, 1, 3, 3, 5])
    assert_allclose(pipeline[-1].predict(sparse.dok_array(np.eye(2))), [3, 5])


@pytest.mark.parametrize("limits", [[1, 5, np.inf], [-np.inf, 1, np.inf], [-np.inf, 0.7, 5]])
def test_a_fused_number_gives_infinity_a_band(limits):
    model = gr.PoissonGLM("fuse(x, alpha=1e-9)").fit({"x": np.float32(limits)}, [1, 2, 4])
    for pricer in (model, model.to_plan()):
        assert_allclose(pricer.predict({"x": limits}), [1, 2, 4], 1e-5)
