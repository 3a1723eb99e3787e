import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main

CSV = "id,zone,exposure,claims\n007,A,1.00,1\n008,A,3,1\n009,NA,.5,2\n010,NA,1.5,1\n"
FIT = ["fit", "book.csv", "--formula", "claims ~ zone", "--exposure", "exposure"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(CSV)


def test_fit_then_score_keeps_the_input_as_typed(capsys):
    assert main([*FIT, "--out", "model.json"]) == 0
    assert "3.0000" in capsys.readouterr().out
    assert main(["score", "model.json", "book.csv"]) == 0
    out = capsys.readouterr().out
    assert [line.rsplit(",", 2)[0] for line in out.splitlines()] == CSV.splitlines()
    priced = pd.read_csv(io.StringIO(out))
    assert_allclose(priced[["expected", "rate"]].T, [[0.5, 1.5, 0.75, 2.25], [0.5, 0.5, 1.5, 1.5]])


def test_the_french_book(portfolio_path, capsys):
    data = str(portfolio_path("freMTPL2freq"))
    formula = "ClaimNb ~ Area + Region + band(VehAge, [1, 11]) + log(Density)"
    assert (
        main(["fit", data, "--formula", formula, "--exposure", "Exposure", "--out", "m.json"]) == 0
    )
    assert main(["score", "m.json", data, "--out", "priced.csv"]) == 0
    priced = gr.read_table("priced.csv")
    assert_allclose(priced.expected.sum(), priced.ClaimNb.sum())
    assert "678,013" in capsys.readouterr().out


def test_tweedie_takes_a_power(capsys):
    assert main([*FIT, "--family", "tweedie", "--power", "1.7", "--out", "model.json"]) == 0
    assert gr.load("model.json").power_ == 1.7


def test_a_fallback_is_one_line_on_standard_error(capsys):
    main([*FIT, "--out", "model.json"])
    Path("new.csv").write_text("zone,exposure\nZ,2\n")
    capsys.readouterr()
    assert main(["score", "model.json", "new.csv", "--unseen", "base"]) == 0
    out, error = capsys.readouterr()
    assert error.startswith("glmrate: warning: Column 'zone'")
    assert_allclose(pd.read_csv(io.StringIO(out)).expected, [1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--formula", "claims ~ zone"], "absent.csv"),
        (["fit", "book.csv", "--formula", "claims ~ zoen"], "Did you mean 'zone'"),
        (["fit", "book.csv", "--formula", "claims ~ zone +"], "^"),
        (["fit", "book.csv", "--formula", "zone"], "response"),
        ([*FIT, "--power", "1.5"], "--family tweedie"),
        (["score", "book.csv", "book.csv"], "not a glmrate file"),
        (["score", "absent.json", "book.csv"], "absent.json"),
        (["score", "model.json", "new.csv"], "'Z'"),
        (["score", "model.json", "priced.csv"], "--prefix"),
        (["score", "model.json", "empty.csv"], "0 rows"),
    ],
)
def test_bad_input_is_one_message_and_spares_the_output(capsys, arguments, message):
    main([*FIT, "--out", "model.json"])
    Path("new.csv").write_text("zone,exposure\nZ,2\n")
    Path("priced.csv").write_text("zone,exposure,rate\nA,2,1\n")
    Path("empty.csv").write_text("zone,exposure\n")
    Path("out.csv").write_text("earlier")
    capsys.readouterr()
    assert main([*arguments, "--out", "out.csv"]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("glmrate: error:")) == ("", 1)
    assert message in error
    assert Path("out.csv").read_text() == "earlier"


def test_the_input_is_never_overwritten():
    assert main([*FIT, "--out", "book.csv"]) == 2
    assert Path("book.csv").read_text() == CSV


def test_the_demo_recovers_the_truth_and_leaves_files_that_score(capsys):
    assert main(["demo", "--out", "demo"]) == 0
    assert "intervals hold the true value" in capsys.readouterr().out
    assert "New plan sorts risk better" in Path("demo/report.html").read_text("utf-8")
    fitted = gr.load("demo/model.json").relativities().merge(gr.datasets.motor_truth().relativities)
    assert fitted.frequency.between(fitted.ci_low, fitted.ci_high).mean() > 0.85
    assert main(["score", "demo/model.json", "demo/policies.csv", "--out", "priced.parquet"]) == 0


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from glmrate.cli import main\n"
        "try: main(['--help'])\n"
        "finally: assert not {'numpy', 'pandas'} & set(sys.modules)"
    )
    root = Path(gr.__file__).parents[1]
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert "score" in shown
