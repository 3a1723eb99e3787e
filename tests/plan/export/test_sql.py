"""The SQL on the real engines. Agreement with the model is in test_exactness."""

import os
import re

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main
from glmrate.plan.core.parts import Part, Peril, PlanTariff
from glmrate.plan.operations.from_model import group_table


def plan_of(*tables):
    return gr.RatingPlan(PlanTariff([Peril([Part("log", 2.0, list(tables))])]))


def test_odd_levels_and_names_stay_text(odd, in_sql):
    plan, table, rates = odd
    result = in_sql(plan, table, name='my "table"; --', rate='new "rate"')
    assert list(result) == ['new "rate"']
    assert_allclose(result.iloc[:, 0], rates, rtol=1e-10)


def test_a_refused_row_is_null_and_the_others_are_priced(book, in_sql):
    plan = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book).to_plan()
    result = in_sql(plan, pd.DataFrame({"zone": ["B", "C", None, "b"]}))
    assert list(result) == ["rate"]
    assert_allclose(result["rate"], [1.5, np.nan, np.nan, np.nan])


def test_a_factor_of_thirty_thousand_levels(in_sql):
    zips = [f"Z{i:05d}" for i in range(30_000)]
    values = np.linspace(0.5, 2, len(zips))
    plan = plan_of(group_table(["zip"], [(z,) for z in zips], values, new=7))
    result = in_sql(plan, pd.DataFrame({"zip": [*zips[::-3], "new", None]}))
    assert_allclose(result["rate"], [*(2 * values[::-3]), 14, np.nan], rtol=1e-14)


def test_long_lists_of_cells_bands_and_terms(in_sql):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((1500, 60))).add_prefix("v")
    table = table.assign(a=random.integers(0, 120, 1500), b=random.choice(["x", "y"], 1500))
    table["y"] = random.gamma(5, size=1500)
    formula = f"y ~ . - a + C(a):b + C(a):v0 + band(v1, {(np.arange(1, 110) / 110).tolist()})"
    model = gr.GammaGLM(formula, unseen="base").fit(table)
    assert_allclose(in_sql(model.to_plan(), table[:200])["rate"], model.predict(table[:200]), 1e-10)


@pytest.mark.parametrize(
    "term",
    [
        "I(power / age)",
        "I(age % 7 + -age // 4)",
        "I((age - 40) ** 0.5)",
        "clip(log(density), 4, None)",
        "minimum(age / (power - 5), 20)",
        "log1p(value)",
        "exp(-value)",
        "I(30 <= age < 50)",
        "I(~garage | (fuel == 'petrol'))",
        "band(log10(density), [2])",
        "band(log2(power), [3])",
    ],
)
def test_arithmetic_is_numpys(policies, unseen_levels, one_by_one, in_sql, term):
    rows = policies[policies["age"] >= 40] if "0.5" in term else policies
    plan = gr.PoissonGLM(f"claims ~ {term}").fit(rows).to_plan()
    for table in (policies[:20], unseen_levels):
        assert_allclose(in_sql(plan, table)["rate"], one_by_one(plan.predict, table), rtol=1e-10)


def test_codes_match_whether_the_database_holds_text_or_numbers(in_sql):
    text = plan_of(group_table(["code"], [("007",), ("12",)], [3, 4], new=1))
    assert in_sql(text, pd.DataFrame({"code": [7, 12, 5]}))["rate"].tolist() == [6, 8, 2]
    numbers = plan_of(group_table(["code"], [(7,), (12,)], [3, 4], new=1))
    assert in_sql(numbers, pd.DataFrame({"code": ["007", "12"]}))["rate"].tolist() == [6, 8]


def test_duckdb_reads_categories_and_nan_and_keeps_the_order_of_rows():
    levels = [(f"L{i}",) for i in range(200)]
    plan = plan_of(
        group_table(["zone"], levels, np.arange(200), new=0.5),
        group_table(["size"], [(1.0,), ("(missing)",)], [1, 10], new=3),
    )
    table = pd.DataFrame({"zone": pd.Categorical(["new", "L5", "other", "L3"])})
    with duckdb.connect() as connection:
        connection.register("given", table)
        connection.execute(
            "CREATE SCHEMA s; CREATE TABLE s.t AS SELECT *, 'NaN'::DOUBLE size FROM given"
        )
        assert connection.execute(plan.to_sql(("s", "t"))).df()["rate"].tolist() == [
            10,
            100,
            10,
            60,
        ]


def test_bad_options_are_refused(book):
    plan = gr.PoissonGLM("claims ~ Rate").fit(book.assign(Rate=[1, 2, 3, 4])).to_plan()
    with pytest.raises(gr.DataError, match="needs another name"):
        plan.to_sql("t")
    with pytest.raises(ValueError, match="dialect must be one of"):
        plan.to_sql("t", dialect="oracle", rate="r")
    with pytest.raises(gr.DataError, match="cannot be the name"):
        plan.to_sql("", rate="r")


def test_the_tables_own_columns_are_never_taken_for_steps(book, in_sql):
    plan = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book).to_plan()
    queries = " ".join(plan.to_sql("t", dialect=d) for d in ("duckdb", "sqlite", "postgresql"))
    names = {*re.findall(r"plan_\w+", queries), "policy"}
    assert "plan_rate" in names
    result = in_sql(plan, book.assign(**dict.fromkeys(names, 500.0)))
    assert_allclose(result["rate"], [0.5, 0.5, 1.5, 1.5])


@pytest.mark.parametrize("term", ["I(exp(-km) ** 2)", "I(exp(-km) * exp(-km))", "maximum(a, b)"])
def test_no_row_stops_the_query(in_sql, term):
    book = pd.DataFrame({"a": [True, False, False], "b": [False, False, True], "km": [0, 1, 500]})
    model = gr.PoissonGLM(term).fit(book, [1, 2, 4])
    assert_allclose(in_sql(model.to_plan(), book)["rate"], model.predict(book), rtol=1e-10)
    words = book.assign(a="maybe", km="far")
    assert in_sql(model.to_plan(), words)["rate"].isna().all()


@pytest.mark.filterwarnings("ignore:.*differ only in case")
@pytest.mark.parametrize(("term", "rates"), [("a", [1, 9, 3, 5]), ("I(a == 'b')", [5, 5, 3, 5])])
def test_a_collation_does_not_merge_levels(term, rates):
    plan = gr.PoissonGLM(term).fit({"a": list("aAbB")}, [1, 9, 3, 5]).to_plan()
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE t (a TEXT COLLATE NOCASE)")
        connection.execute("INSERT INTO t VALUES ('a'), ('A'), ('b'), ('B')")
        assert_allclose(connection.execute(plan.to_sql("t")).df()["rate"], rates)


@pytest.mark.skipif(not os.environ.get("GLMRATE_TEST_POSTGRES"), reason="needs PostgreSQL")
@pytest.mark.parametrize("levels", [["A  ", "BB ", "CCC"], ["A", "BB", "CCC"]])
def test_char_columns_match_with_their_padding_or_without(levels):
    import psycopg

    plan = gr.PoissonGLM("a", unseen="base").fit({"a": levels}, [2, 9, 5]).to_plan()
    with psycopg.connect(os.environ["GLMRATE_TEST_POSTGRES"]) as connection:
        connection.execute("CREATE TEMP TABLE t (a CHAR(3))")
        connection.execute("INSERT INTO t VALUES ('A'), ('BB'), ('CCC')")
        rows = connection.execute(plan.to_sql("t", dialect="postgresql")).fetchall()
    assert_allclose([rate for _, rate in rows], [2, 9, 5])


def test_the_command_line_gives_a_price_that_respects_cover(tmp_path):
    book = pd.DataFrame({"fire": [2, 4], "wind": [5, 0], "e_fire": [1, 1], "e_wind": [1, 0]})
    perils = {name: gr.PoissonGLM(f"{name} ~ 1", exposure=f"e_{name}") for name in ("fire", "wind")}
    gr.save(gr.MultiPeril(perils).fit(book).to_plan(), tmp_path / "plan.json")
    main(["export", str(tmp_path / "plan.json"), "--out", str(tmp_path / "plan.sql")])
    with duckdb.connect() as connection:
        connection.register("policies", book)
        priced = connection.execute((tmp_path / "plan.sql").read_text()).df()
    assert_allclose(priced["expected"], [8, 3])
