import pytest

import glmrate as gr
from glmrate.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    train = gr.datasets.simulate_motor(20_000, random_state=1)
    for name, terms in {"new": "log(density)", "old": "1"}.items():
        model = gr.PoissonGLM(f"claims ~ {terms}", exposure="exposure").fit(train)
        gr.save(model, tmp_path / f"{name}.json")
    gr.datasets.simulate_motor(10_000, random_state=2).to_parquet(tmp_path / "test.parquet")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_verdict_is_printed_and_the_report_written(folder, capsys):
    assert main(["validate", "old.json", "new.json", "test.parquet", "--out", "r.html"]) == 0
    assert capsys.readouterr().out.startswith("new sorts risk better than old.")
    assert "new sorts risk better than old." in (folder / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--premium", "premum"], "Did you mean 'premium'"),
        (["--response", "loss"], "differs from 'claims'"),
        (["--bins", "0"], "bins must be"),
        (["--out", "new.json"], "also an input"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(folder, capsys, options, message):
    before = set(folder.iterdir())
    assert main(["validate", "new.json", "test.parquet", *options]) == 2
    assert message in capsys.readouterr().err
    assert set(folder.iterdir()) == before
