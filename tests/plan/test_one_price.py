"""Random formulas on columns of every type: each form of a plan gives one price, or all refuse.

GLMRATE_TEST_SEEDS=100:300 tries other seeds than the usual ones.
"""

import datetime
import os
import random
import re
import sqlite3
from contextlib import closing
from decimal import Decimal
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook
from openpyxl.formula import Tokenizer

import glmrate as gr

pytestmark = [
    pytest.mark.filterwarnings("ignore::glmrate.RatingWarning"),
    pytest.mark.filterwarnings("ignore:.* extension is not supported"),
]

SEEDS = range(*map(int, os.environ.get("GLMRATE_TEST_SEEDS", "0:14").split(":")))
DAYS = [datetime.datetime(*day) for day in [(2023, 12, 31), (2024, 1, 1), (2024, 2, 29)]]
SECOND = datetime.timedelta(seconds=1)

# For each column, the values that fit sees, and others.
VALUES = {
    "x": ([0.29, 0.7, 1.0, 1.4, 2.1], [0.1, 0.69, 0.0, -0.7]),
    "n": ([0, 1, 3, 7], [2, -4]),
    "limit": ([0.7, 1000.0, np.inf], [5.5, -np.inf]),
    "code": ([7, 12, 0], [70]),
    "zone": (["A", "a", "B ", "1.1", "O'N"], ["B", "1.10", "*"]),
    "flag": ([False, True], []),
    "day": (DAYS, [datetime.datetime(1999, 5, 5)]),
    "time": ([DAYS[1] - SECOND, DAYS[1], DAYS[1] + 43_200 * SECOND], [DAYS[2]]),
}
# How a column may be stored: its values, and its type in Arrow and in SQL.
FLOATS = [
    (float, pa.float64(), "DOUBLE PRECISION"),
    (np.float32, pa.float32(), "REAL"),
    (repr, pa.string(), "TEXT"),
]
WHOLE = [(int, pa.int8(), "SMALLINT"), (int, pa.int64(), "BIGINT"), *FLOATS]
DECIMAL = (lambda value: Decimal(str(value)), pa.decimal128(9, 2), "DECIMAL(9, 2)")
PARIS = datetime.timezone(datetime.timedelta(hours=1))
TIMES = [
    (lambda value: value, pa.timestamp("us"), "TIMESTAMP"),
    (pd.Timestamp, pa.timestamp("ns"), "TIMESTAMP"),
    (
        lambda value: value.replace(tzinfo=datetime.UTC).astimezone(PARIS),
        pa.timestamp("us", "+01:00"),
        "TIMESTAMPTZ",
    ),
    (str, pa.string(), "TEXT"),
    (datetime.datetime.isoformat, pa.string(), "TEXT"),
]
TYPES = {
    "x": [*FLOATS, DECIMAL],
    "n": [*WHOLE, DECIMAL],
    "limit": FLOATS,
    "code": [*WHOLE, DECIMAL, ("{:03d}".format, pa.string(), "VARCHAR(3)")],
    "zone": [(str, kind, "TEXT") for kind in (pa.string(), pa.large_string())],
    "flag": [(bool, pa.bool_(), "BOOLEAN"), (str, pa.string(), "TEXT"), *WHOLE[:3]],
    "day": [*TIMES, (datetime.datetime.date, pa.date32(), "DATE")],
    "time": TIMES,
}


def arithmetic(draw, depth=2):
    if depth == 0:
        return draw.choice(["x", "x", "n", "limit", "flag"])
    a, b = arithmetic(draw, depth - 1), arithmetic(draw, draw.randrange(depth))
    other = draw.choice([b, b, "0.1", "3", "100", "(-0.7)"])
    return draw.choice(
        [
            *(f"({a} {sign} {other})" for sign in ("+", "-", "*", "/", "//", "%")),
            *(f"{name}({a})" for name in ("log", "log1p", "sqrt", "abs", "exp", "-")),
            f"({a} ** {draw.choice(['2', '-1', 'n'])})",
            f"{draw.choice(['minimum', 'maximum'])}({a}, {other})",
        ]
    )


def condition(draw):
    sign = draw.choice(["<", "<=", ">", ">=", "==", "!="])
    column = draw.choice(list(VALUES))
    some = [str(v) if column in ("day", "time") else v for v in draw.sample(VALUES[column][0], 2)]
    return draw.choice(
        [
            f"({draw.choice(['x', 'limit'])} {sign} {draw.choice([0.7, 1.4])})",
            f"(0.7 {sign} x)",
            f"({arithmetic(draw)} {sign} {draw.choice([0, 1, 2.1, 'n'])})",
            f"({draw.choice(['day', 'time'])} {sign} '2024-01-01')",
            f"(day {sign} time)",
            f"({column} {draw.choice(['in', 'not in'])} {some})",
            f"(code == {draw.choice([7, '007'])!r})",
            f"(flag == {draw.choice([True, 1, 'true'])!r})",
        ]
    )


def term(draw):
    return draw.choice(
        [
            f"C({draw.choice(list(VALUES))})",
            f"C({draw.choice(list(VALUES))}):C(flag)",
            f"band({draw.choice(['x', 'limit'])}, [0.7, 1.4])",
            f"band({draw.choice(['x', 'limit', 'day', 'time'])}, 3)",
            f"band({draw.choice(['day', 'time'])}, ['2024-01-01', '2024-01-01 12:00'])",
            f"band({arithmetic(draw, 1)}, [1, 2.1])",
            draw.choice(["C(x // 0.1)", "C(x * 100 // 1)", "C(x * 3)", "C(n % 3)"]),
            "group(code, {'low': [0, '007']})",
            f"I({condition(draw)})",
            f"I({condition(draw)})",
            f"I({condition(draw)} {draw.choice('&|')} ~{condition(draw)})",
            f"clip({arithmetic(draw)}, -2, 3)",
            draw.choice(["cr(x, df=3)", "fuse(band(day, 3), alpha=100)"]),
        ]
    )


class Book:
    """The same policies, with each column in a type of its own."""

    def __init__(self, draw, values):
        self.types = {name: draw.choice(TYPES[name]) for name in values}
        self.values = {
            name: [None if v is None else self.types[name][0](v) for v in own]
            for name, own in values.items()
        }
        self.arrow = pa.table({n: pa.array(v, self.types[n][1]) for n, v in self.values.items()})
        self.records = [
            dict(zip(values, row, strict=True)) for row in zip(*self.values.values(), strict=True)
        ]

    def containers(self, rows):
        table = self.arrow.take(pa.array(rows, pa.int64())).combine_chunks()
        frame = table.to_pandas()
        yield from (table, table.to_batches()[0], frame, frame.astype("category"))
        yield table.to_pandas(types_mapper=pd.ArrowDtype)
        yield pl.from_arrow(table)
        yield [self.records[row] for row in rows]

    def in_sql(self, plan, dialect):
        kinds = "".join(f', "{name}" {kind[2]}' for name, kind in self.types.items())
        create = f"CREATE TEMP TABLE t (place INTEGER{kinds})"
        rows = [[i, *map(as_parameter, row.values())] for i, row in enumerate(self.records)]
        marks = ", ".join(["%s" if dialect == "postgresql" else "?"] * len(rows[0]))
        with closing(connect(dialect)) as connection:
            cursor = connection.cursor()
            cursor.execute(create)
            cursor.executemany(f"INSERT INTO t VALUES ({marks})", rows)
            query = f"SELECT rate FROM ({plan.to_sql('t', dialect=dialect)}) AS p ORDER BY place"
            return np.array(cursor.execute(query).fetchall(), dtype=float).ravel()


def as_parameter(value):
    if isinstance(value, np.float32):
        return float(value)
    return str(value) if isinstance(value, Decimal | datetime.date) else value


def connect(dialect):
    if dialect == "postgresql":
        import psycopg

        return psycopg.connect(os.environ["GLMRATE_TEST_POSTGRES"], options="-c TimeZone=EST")
    return sqlite3.connect(":memory:") if dialect == "sqlite" else duckdb.connect()


def each_alone(predict, policies):
    prices = []
    for policy in policies:
        try:
            prices.append(predict(policy)[0])
        except gr.DataError:
            prices.append(np.nan)
    return np.array(prices)


@cache
def case(seed):
    """A model, new policies, and their rates from the plainest types: NaN where refused."""
    draw = random.Random(seed)
    seen = {name: draw.choices(own, k=150) for name, (own, _) in VALUES.items()}
    table = draw.choice(list(Book(draw, seen).containers(range(150))))
    y = [draw.uniform(1, 9) for _ in range(150)]
    terms = []
    while len(terms) < 4:
        try:
            gr.PoissonGLM(new := term(draw)).fit(table, y)
        except gr.DataError as error:
            if "infinite or undefined" not in str(error):
                raise
        else:
            terms.append(new)
    options = {"unseen": draw.choice(["raise", "base", "mean"])}
    options["missing"] = draw.choice(["raise", "level"])
    model = gr.PoissonGLM(" + ".join(terms), **options).fit(table, y)
    new = {
        name: [draw.choice(own if draw.random() < 0.85 else [*others, None]) for _ in range(24)]
        for name, (own, others) in VALUES.items()
    }
    plain = [dict(zip(new, row, strict=True)) for row in zip(*new.values(), strict=True)]
    return model, Book(draw, new), each_alone(model.predict, plain)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_container_and_copy_gives_one_price(seed, copies):
    model, book, rates = case(seed)
    plan, priced = model.to_plan(), np.flatnonzero(~np.isnan(rates))
    assert len(priced) > 2
    for pricer in (model, plan):
        for table in book.containers(priced):
            assert_allclose(pricer.predict(table), rates[priced], 1e-10, err_msg=model.formula)
        rows = [row for _, row in book.arrow.to_pandas().iterrows()]
        assert_allclose(each_alone(pricer.predict, rows), rates, 1e-7, err_msg=model.formula)
    for copy in (plan, *copies(plan)):
        assert copy.edits.empty
        assert_allclose(each_alone(copy.predict, book.records), rates, 1e-10, err_msg=model.formula)


@pytest.mark.parametrize("dialect", ["duckdb", "sqlite", "postgresql"])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_database_gives_that_price(seed, dialect):
    if dialect == "postgresql" and not os.environ.get("GLMRATE_TEST_POSTGRES"):
        pytest.skip("GLMRATE_TEST_POSTGRES names no PostgreSQL server; `. .ci/postgres` starts one")
    model, book, rates = case(seed)
    # SQLite has no float32, so it holds 0.699999988, which only a level or an edge can put right.
    is_narrow = dialect == "sqlite" and any(kind[2] == "REAL" for kind in book.types.values())
    if is_narrow:
        records = [{k: as_parameter(v) for k, v in row.items()} for row in book.records]
        rates = each_alone(model.predict, records)
    assert_allclose(book.in_sql(model.to_plan(), dialect), rates, 1e-10, err_msg=model.formula)


def test_the_calculator_gives_that_price(recalculate, tmp_path):
    paths, wanted = [], []
    for seed in SEEDS:
        model, book, rates = case(seed)
        for row in (0, 1):
            paths.append(tmp_path / f"{seed}-{row}.xlsx")
            model.to_plan().to_excel(paths[-1], example=book.records[row])
            wanted.append((rates[row], f"{paths[-1].name}: {model.formula} {book.records[row]}"))
        assert_within_excels_limits(paths[-1])
    for term, text in [("x", "12.500"), ("x", "12.50"), ("x", "0.500"), ("C(x)", "12.500")]:
        plan = gr.PoissonGLM(term).fit({"x": [0.5, 12.5]}, [1, 2]).to_plan()
        paths.append(tmp_path / f"text-{len(paths)}.xlsx")
        plan.to_excel(paths[-1], example={"x": text})
        wanted.append((each_alone(plan.predict, [{"x": text}])[0], f"{term} of {text!r}"))
    wrong = []
    for path, (rate, about) in zip(recalculate(paths), wanted, strict=True):
        with closing(load_workbook(path, read_only=True, data_only=True)) as workbook:
            found = list(workbook["Calculator"].values)[-1][2]
        found = np.nan if isinstance(found, str) else found
        wrong += [f"{found}, not {rate}, in {about}"] * (
            not np.isclose(found, rate, 1e-10, 0, equal_nan=True)
        )
    assert not wrong, "\n".join(wrong)


def test_long_lists_and_deep_terms_stay_within_excels_limits(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((300, 280))).add_prefix("v")
    table = table.assign(zip=range(300), y=[1, 2, 3] * 100)
    sums = (" + ".join(f"v{i}" for i in range(start, start + 70)) for start in range(0, 280, 70))
    deep = "abs(" * 25 + "v0 - 0.5" + ")" * 25 + " / 1.01" * 60
    terms = [f"I(zip in {list(range(1, 3000, 2))})", f"I(({') * ('.join(sums)}) / 1e6)"]
    model = gr.PoissonGLM(f"y ~ {' + '.join(terms)} + I({deep})", missing="level").fit(table)
    model.to_plan().to_excel(tmp_path / "plan.xlsx")
    assert_within_excels_limits(tmp_path / "plan.xlsx")


def assert_within_excels_limits(path):
    """From Microsoft's "Excel specifications and limits", which LibreOffice does not enforce."""
    with closing(load_workbook(path, read_only=True)) as workbook:
        cells = [cell for page in workbook for row in page.iter_rows() for cell in row]
    for formula in {re.sub(r"\$[0-9]+", "$99999", c.value) for c in cells if c.data_type == "f"}:
        assert len(formula) <= 8192
        arguments = []
        for token in Tokenizer(formula).items:
            if token.type in ("FUNC", "ARRAY"):
                arguments = [*arguments, 1] if token.subtype == "OPEN" else arguments[:-1]
            elif token.type == "SEP":
                arguments[-1] += 1
            elif token.subtype == "NUMBER":
                assert float(f"{float(token.value):.15g}") == float(token.value) < 1e308
            assert len(arguments) <= 64
            assert max(arguments, default=0) <= 255
            assert token.subtype != "TEXT" or len(token.value) <= 257


TEXTS = ["12.500", "-1.250", "1e3", " 5", "5 ", "1_0", ".5", "0.500", "1234.500", "12.50", "+7"]


@pytest.mark.parametrize("term", ["band(x, [6])", "I(x / 1000)", "C(x)"])
def test_text_is_a_number_in_every_database_or_in_none(term, in_sql):
    plan = gr.PoissonGLM(term).fit({"x": [0.5, 12.5, 1000]}, [1, 2, 4]).to_plan()
    rates = each_alone(plan.predict, [{"x": text} for text in TEXTS])
    assert np.isnan(rates[2:7]).all()
    assert np.isnan(rates[0]) == (term != "C(x)")
    assert_allclose(in_sql(plan, pd.DataFrame({"x": TEXTS}))["rate"].astype(float), rates)
