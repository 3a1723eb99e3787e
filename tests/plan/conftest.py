"""An invented book with awkward values, and ways to run a plan outside Python."""

import os
import shutil
import sqlite3
import subprocess
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


def _policies(n, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "area": random.choice(list("ABCD"), n, p=[0.4, 0.3, 0.2, 0.1]),
            "fuel": random.choice(["diesel", "petrol"], n),
            "power": random.integers(4, 9, n),
            "garage": random.random(n) < 0.4,
            "age": random.integers(18, 80, n),
            "density": np.exp(random.normal(5, 1, n)).round(1),
            "value": random.uniform(1, 9, n).round(2),
            "years": random.uniform(0.1, 1, n).round(2),
        }
    )
    table.loc[table["area"] == "D", "fuel"] = "diesel"  # an empty cell
    rate = 0.8 * np.where(table["area"] == "B", 1.5, 1) * (table["age"] / 45) ** -0.5
    table["claims"] = random.poisson(rate * table["years"])
    table["loss"] = random.gamma(2 * table["claims"], 100 * table["value"] ** 0.3)
    return table


@pytest.fixture(scope="session")
def policies():
    return _policies(1500, 0)


@pytest.fixture(scope="session")
def gappy(policies):
    """The same book with some missing areas, ages and values."""
    rows = np.arange(len(policies))
    gaps = {"area": 11, "age": 13, "value": 17}
    return policies.assign(**{k: policies[k].mask(rows % step == 0) for k, step in gaps.items()})


@pytest.fixture(scope="session")
def unseen_levels():
    """Rows with new levels, an empty cell, missing values, and numbers on and beyond edges."""
    table = _policies(40, 1).astype({"power": float, "age": float})
    table.loc[:3, "area"] = ["Z", "Z", None, "D"]
    table.loc[[1, 3, 4, 5], "fuel"] = ["gas", "petrol", "gas", None]
    table.loc[[0, 6, 7], "power"] = [12, 12, np.nan]
    table.loc[8:14, "age"] = [26, 40, 65, 10, 120, np.nan, 25.999]
    table.loc[14:17, "density"] = [100, 0, np.nan, -1]
    table.loc[18:21, "value"] = [3, np.nan, np.inf, 50]
    return table


@pytest.fixture(scope="session")
def one_by_one():
    """Each row's price on its own, or NaN where it is refused."""

    def price(predict, table):
        prices = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gr.RatingWarning)
            for policy in table.to_dict("records"):
                try:
                    prices.append(predict(policy)[0])
                except gr.DataError:
                    prices.append(np.nan)
        return np.array(prices)

    return price


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _definition(table):
    types = {"b": "BOOLEAN", "i": "BIGINT", "f": "DOUBLE PRECISION"}
    return ", ".join(f"{_quoted(c)} {types.get(table[c].dtype.kind, 'TEXT')}" for c in table)


def _rows(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def _result(cursor):
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def _duckdb(query, table, name):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("given", pa.Table.from_pandas(table, preserve_index=False))
        connection.execute(f"CREATE TABLE {_quoted(name)} AS SELECT * FROM given")
        return _result(connection.execute(query))


def _sqlite(query, table, name):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute(f"CREATE TABLE {_quoted(name)} ({_definition(table)})")
        marks = ", ".join("?" * table.shape[1])
        connection.executemany(f"INSERT INTO {_quoted(name)} VALUES ({marks})", _rows(table))
        return _result(connection.execute(query))


def _postgresql(query, table, name):
    import psycopg

    with psycopg.connect(os.environ["GLMRATE_TEST_POSTGRES"]) as connection:
        cursor = connection.execute(f"CREATE TEMP TABLE {_quoted(name)} ({_definition(table)})")
        with cursor.copy(f"COPY {_quoted(name)} FROM STDIN") as copy:
            for row in _rows(table):
                copy.write_row(row)
        return _result(cursor.execute(query))


_ENGINES = {"duckdb": _duckdb, "sqlite": _sqlite, "postgresql": _postgresql}


def _has_postgres():
    return bool(os.environ.get("GLMRATE_TEST_POSTGRES"))


def _run(dialect, plan, table, name="policies", **options):
    numbered = table.assign(row=np.arange(len(table)))
    result = _ENGINES[dialect](plan.to_sql(name, dialect=dialect, **options), numbered, name)
    assert list(result.columns[: numbered.shape[1]]) == list(numbered.columns)
    result = result.sort_values("row", ignore_index=True)
    return result.iloc[:, numbered.shape[1] :].astype(float)


@pytest.fixture(params=list(_ENGINES))
def in_sql(request):
    """Run a plan on one real engine, and give the columns that it adds."""
    if request.param == "postgresql" and not _has_postgres():
        pytest.skip("GLMRATE_TEST_POSTGRES names no PostgreSQL server; `. .ci/postgres` starts one")
    return lambda *arguments, **options: _run(request.param, *arguments, **options)


@pytest.fixture(scope="session")
def copies(tmp_path_factory):
    """The plan as it comes back from a workbook, from CSV files and from JSON."""

    def reload(plan):
        folder = tmp_path_factory.mktemp("plan")
        plan.to_excel(folder / "plan.xlsx")
        plan.to_csv(folder / "csv")
        gr.save(plan, folder / "plan.json")
        return [
            gr.RatingPlan.from_excel(folder / "plan.xlsx"),
            gr.RatingPlan.from_csv(folder / "csv"),
            gr.load(folder / "plan.json"),
        ]

    return reload


@pytest.fixture(scope="session")
def agrees_everywhere(copies, one_by_one):
    """Check a plan's every form against given rates and prices, which are NaN where refused."""

    def check(plan, table, rates, prices):
        assert_allclose(one_by_one(plan.predict_rate, table), rates, rtol=1e-10)
        priced = ~np.isnan(prices)
        assert priced.any()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gr.RatingWarning)
            assert_allclose(plan.explain(table[priced])["expected"], prices[priced], rtol=1e-10)
            for copy in [plan, *copies(plan)]:
                assert len(copy.edits) == len(plan.edits)
                assert_allclose(copy.predict(table[priced]), prices[priced], rtol=1e-10)
                assert np.isnan(one_by_one(copy.predict, table[~priced])).all()
        for dialect in list(_ENGINES)[: 3 if _has_postgres() else 2]:
            result = _run(dialect, plan, table, expected="expected")
            assert_allclose(result["rate"], rates, rtol=1e-10, err_msg=dialect)
            assert_allclose(result["expected"], prices, rtol=1e-10, err_msg=dialect)

    return check


@pytest.fixture(scope="session")
def recalculate(tmp_path_factory):
    """Open workbooks in LibreOffice and save them again; gives the new files."""
    program = shutil.which("soffice")
    if program is None:
        pytest.skip("LibreOffice is not installed")
    profile = tmp_path_factory.mktemp("office").as_uri()

    def convert(paths):
        out = tmp_path_factory.mktemp("recalculated")
        options = [f"-env:UserInstallation={profile}", "--headless", "--convert-to", "xlsx"]
        command = [program, *options, "--outdir", out, *paths]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        return [out / path.name for path in paths]

    return convert


@pytest.fixture(scope="session")
def odd():
    """Levels and names that a spreadsheet or a database might act on, and a plan for them."""
    levels = ["=1+1", "+44", "-x", "@a", "O'Neil", "'q", '"', "007", "7", "NA", "TRUE", "true"]
    levels += ["#N/A", "a*", "ab", " pad ", "two\nlines\r", "back\\", "_x0041_", "", "(other)"]
    levels += ["(any other)", "1e5", "é中", "x'); DROP TABLE t; --", "{0} plan_rate"]
    name = '=my "odd", col\'n; --'
    table = pd.DataFrame({name: levels * 2, "select": np.repeat([2**60 + 1, 2**60], len(levels))})
    table["claims"] = np.arange(1, len(table) + 1)
    with pytest.warns(gr.RatingWarning, match="differ only in case"):
        model = gr.PoissonGLM(f"claims ~ Q({name!r}) * C(select)", unseen="mean").fit(table)
    return model.to_plan().edit(profit=0, note="=2+2"), table, model.predict(table)
