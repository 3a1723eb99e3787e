"""The commands on a folder of Parquet files."""

import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main
from glmrate.io.tables import folders

FORMULA = "claims ~ area + fuel + band(driver_age, 5) + log(density)"
FIT = ["--formula", FORMULA, "--exposure", "exposure"]


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(6000).astype({"area": str, "fuel": str})


@pytest.fixture(scope="module")
def model(motor):
    return gr.PoissonGLM(FORMULA, exposure="exposure").fit(motor)


@pytest.fixture
def folder(motor, model, tmp_path, monkeypatch):
    """Fuel is only in the paths, and no model could read the column of notes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(folders, "_PARTITION_ROWS", 1000)
    for fuel, rows in motor.groupby("fuel"):
        Path(f"book/fuel={fuel}").mkdir(parents=True)
        rows = rows.drop(columns="fuel").assign(notes=[[1]] * len(rows))
        rows.to_parquet(f"book/fuel={fuel}/rows.parquet", row_group_size=500, index=False)
    Path("book/_SUCCESS").touch()
    gr.save(model, "model.json")
    gr.save(model.to_plan(), "plan.json")
    return Path("book")


def test_fit(folder, model):
    assert main(["fit", "book", *FIT, "--out", "found.json"]) == 0
    assert_allclose(gr.load("found.json").coef_, model.coef_, rtol=1e-8)


@pytest.mark.parametrize("saved", ["model.json", "plan.json"])
def test_score(folder, motor, model, saved):
    assert main(["score", saved, "book", "--out", "priced"]) == 0
    priced = pd.read_parquet("priced").sort_values("policy_id")
    assert_allclose(priced["expected"], model.predict(motor), rtol=1e-12)
    assert {"notes", "fuel", "rate"} < set(priced)


@pytest.mark.parametrize("saved", ["model.json", "plan.json"])
def test_validate(folder, motor, model, saved, capsys):
    assert main(["validate", saved, "book", "--premium", "premium", "--by", "region"]) == 0
    gini = gr.gini_index(motor.claims, model.predict(motor), exposure=motor.exposure)
    text = capsys.readouterr().out
    assert f"Gini index against exposure: {gini.value:.4f}" in text
    assert "Actual / expected: 1.0000" in text
    assert "Highlands" in text


def test_a_bad_value_names_its_file_and_leaves_no_output(folder, motor, capsys):
    motor[:9].assign(density=[1] * 8 + [0]).to_parquet(folder / "fuel=Petrol" / "late.parquet")
    for command in (["fit", "book", *FIT], ["score", "model.json", "book", "--out", "priced"]):
        assert main(command) == 2
        error = capsys.readouterr().err
        assert f"In {Path('book/fuel=Petrol/late.parquet')}: log(density)" in error
        assert "position 8" in error
    assert {file.name for file in Path().iterdir()} == {"book", "model.json", "plan.json"}


def test_no_file_is_left_out_in_silence(folder, motor, capsys):
    (folder / "more.csv").write_text("area\nA\n")
    assert main(["fit", "book", *FIT]) == 0
    assert "left out: 'more.csv'" in capsys.readouterr().err
    motor.drop(columns="area").to_parquet(folder / "old.parquet")
    assert main(["fit", "book", *FIT, "--missing", "level"]) == 2
    assert "old.parquet: The table has no column" in capsys.readouterr().err
    (folder / "old.parquet").write_bytes(b"PAR1 and no more")
    assert main(["fit", "book", *FIT]) == 2
    assert "damaged or unfinished Parquet files: 'old.parquet'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["score", "model.json", "book"], "new folder"),
        (["score", "model.json", "book", "--out", "book"], "new folder"),
        (["score", "model.json", "book", "--out", "book/priced"], "inside the input"),
        (["validate", "model.json", "book", "--out", "a.html"], "HTML report"),
        (["fit", "book", "--formula", "claims ~ aera"], "Did you mean 'area'"),
    ],
)
def test_mistakes(folder, command, words, capsys):
    assert main(command) == 2
    assert words in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_long_fit_shows_progress_and_stops_cleanly(folder, monkeypatch):
    program = """if True:
        import signal, sys
        from glmrate._distributed import values
        from glmrate.cli import cluster, main
        from glmrate.models.glm import base

        def endless(problem, method):
            print("fitting", file=sys.stderr)
            while True:
                len(problem.rows.y)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        values._LOCAL_BYTES, cluster._LOG_SECONDS, base.fit_glm = 0, 0.05, endless
        sys.exit(main(sys.argv[1:]))
    """
    Path("scratch").mkdir()
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", "scratch")
    monkeypatch.setenv("PYTHONPATH", str(Path(gr.__file__).parents[1]))
    command = [sys.executable, "-c", program, "fit", "book", *FIT, "--out", "found.json"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "fitting\n" in iter(process.stderr.readline, "")
        assert process.stderr.readline().startswith("glmrate: pass")
        assert list(Path("scratch").iterdir())
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert not list(Path("scratch").iterdir())
    assert not Path("found.json").exists()
