import io
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main


@pytest.fixture(autouse=True)
def folder(book, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book.to_csv("book.csv", index=False)
    gr.save(gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book), "model.json")


@pytest.mark.parametrize("out", ["plan.xlsx", "plan.json", "tables"])
def test_an_exported_plan_scores_as_the_model(out, capsys):
    assert main(["export", "model.json", "--out", out]) == 0
    assert capsys.readouterr().out == f"Wrote {out}: base rate 0.5, 1 table.\n"
    assert main(["score", out, "book.csv"]) == 0
    priced = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(priced["expected"], [0.5, 1.5, 0.75, 2.25])


def test_a_workbook_becomes_sql_with_a_variable_held(book):
    assert main(["export", "model.json", "--out", "plan.xlsx"]) == 0
    options = ["--dialect", "sqlite", "--table", "my book", "--at", "zone=B"]
    assert main(["export", "plan.xlsx", "--out", "plan.sql", *options]) == 0
    with closing(sqlite3.connect(":memory:")) as connection:
        book.to_sql("my book", connection)
        assert_allclose(pd.read_sql(Path("plan.sql").read_text(), connection)["rate"], 1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "plan.pdf"], "must end in .xlsx"),
        (["--out", "model.json"], "also an input"),
        (["--out", "nowhere/plan.xlsx"], "does not exist"),
        (["--out", "plan.xlsx", "--at", "zone"], "as in Year=2025"),
        (["--out", "plan.xlsx", "--at", "zone=Z"], "does not list: 'Z'"),
    ],
)
def test_bad_input_writes_nothing(options, message, capsys):
    assert main(["export", "model.json", *options]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["book.csv", "model.json"]


def test_a_plans_rule_for_new_levels_is_set_when_it_is_exported(capsys):
    assert main(["export", "model.json", "--out", "plan.json", "--unseen", "mean"]) == 0
    assert "(other)" in gr.load("plan.json").tables["zone"]["level"].tolist()
    assert main(["score", "plan.json", "book.csv", "--unseen", "base"]) == 2
    assert "--unseen is for models" in capsys.readouterr().err
