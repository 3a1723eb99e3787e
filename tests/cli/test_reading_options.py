import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmrate.cli import main

FILE = """Motor book

Zone;Years;Claims;On;Note;Note
A;1;1;01/02/2024;7;=A1
A;3;1;01/03/2024;tbc;
Île;0,5;2;01/04/2024;-8;
Île;1,5;1;01/05/2024;9;
Total;6;5;;;
"""
FIT = ["fit", "book.csv", "--formula", "claims ~ zone", "--exposure", "years", "--out", "m.json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(FILE, "cp1252")


def test_faults_in_unused_columns_stop_neither_fit_nor_score(capsys):
    assert main(FIT) == 0
    capsys.readouterr()
    assert main(["score", "m.json", "book.csv"]) == 0
    out, error = capsys.readouterr()
    assert (error.count("\n"), "totals" in error) == (1, True)
    priced = pd.read_csv(io.StringIO(out), dtype={"Years": str})
    assert_allclose(priced.expected, [0.5, 1.5, 0.75, 2.25])
    assert (priced.Years[2], priced["Note.1"][0], priced.Note[2]) == ("0,5", "'=A1", "-8")


@pytest.mark.parametrize("command", ["fit", "score", "validate", "check"])
def test_every_command_that_reads_a_table_has_the_options(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "--day-first" in capsys.readouterr().out


def test_check(capsys):
    check = ["check", "book.csv", "--exposure", "years", "--column", "On", "--column", "Zone"]
    assert main([*check, "--strict"]) == 2
    assert "--month-first" in capsys.readouterr().out
    Path("old.csv").write_text("zone,years\nA,1\n")
    assert main([*check, "--strict", "--day-first", "--against", "old.csv", "--out", "f.csv"]) == 0
    assert "new_levels" in pd.read_csv("f.csv").check.tolist()
