import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import glmrate as gr

KEPT = sorted(Path(__file__).parent.glob("saved/*/*.json"))


@pytest.fixture
def saved(book, tmp_path):
    gr.save(gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book), tmp_path / "model.json")
    return tmp_path / "model.json"


def rewrite(path, change):
    """Change the saved object, and give it a checksum that holds."""
    document = json.loads(path.read_text())
    change(document["object"])
    text = json.dumps(document["object"], separators=(",", ":"))
    path.write_text(json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()}))


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_release_still_open(path):
    model, prices = gr.load(path), json.loads(path.with_suffix(".prices").read_text())
    assert_allclose(model.predict(pd.DataFrame(prices["rows"])), prices["expected"], rtol=1e-12)
    assert model.tables if isinstance(model, gr.RatingPlan) else len(model.summary()) > 100


def test_a_model_saved_without_totals_shows_the_summary_that_it_holds(tmp_path):
    shown = 0
    for path in (path for path in KEPT if path.parent.name == "v1"):
        held = json.loads(path.read_text())["object"].get("fitted", {}).get("_facts", {})
        if held:
            gr.save(gr.load(path), tmp_path / "again.json")
            summary = " ".join(gr.load(tmp_path / "again.json").summary().split())
            assert " ".join(" ".join(map(" ".join, held.items())).split()) in summary, path.name
            shown += "Actual / expected" in summary
    assert shown >= 10


def test_every_kind_has_a_kept_file():
    kinds = {name for name in gr.__all__ if hasattr(getattr(gr, name), "predict_rate")}
    assert kinds <= {json.loads(path.read_text())["object"]["kind"] for path in KEPT}


def test_a_fresh_process_gives_the_same_prices_without_numba(tmp_path):
    book = gr.datasets.simulate_motor(3000)
    formula = "claims ~ area + bs(driver_age, df=4) + offset(log(density) / 10)"
    model = gr.PoissonGLM(formula, exposure="exposure").fit(book)
    gr.save(model, tmp_path / "model.json")
    script = (
        "import sys, numpy, glmrate as gr; model = gr.load(sys.argv[1] + '/model.json');"
        "numpy.save(sys.argv[1] + '/prices', model.predict(gr.datasets.simulate_motor(3000)));"
        "assert 'numba' not in sys.modules"
    )
    root = str(Path(gr.__file__).parents[1])
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=root)
    assert_array_equal(np.load(tmp_path / "prices.npy"), model.predict(book))


@pytest.mark.parametrize("levels", [[1, 2], [0.5, 1.5], [False, True], ["01", "1"], ["$", "é\n"]])
def test_levels_keep_their_types(book, tmp_path, levels):
    book["zone"] = np.repeat(levels, 2)
    model = gr.PoissonGLM("claims ~ C(zone)", base_levels={"zone": levels[1]}).fit(book)
    gr.save(model, tmp_path / "model.json")
    found = list(gr.load(tmp_path / "model.json").relativities().level)
    assert [(type(level), level) for level in found] == [(type(x), x) for x in levels]


def test_a_large_factor_comes_back_whole(tmp_path):
    rng = np.random.default_rng(0)
    book = {"g": np.arange(9000) % 3000, "x": rng.random(9000), "y": rng.gamma(2, size=9000)}
    model = gr.GammaGLM("y ~ C(g) + x", cov_type="robust").fit(book)
    gr.save(model, tmp_path / "model.json")
    pd.testing.assert_frame_equal(
        gr.load(tmp_path / "model.json").relativities(), model.relativities(), check_exact=True
    )


def test_the_file_holds_no_training_rows(book, saved, tmp_path):
    large = pd.concat([book.assign(name="unused-value")] * 10_000)
    gr.save(gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(large), tmp_path / "large.json")
    text = (tmp_path / "large.json").read_text()
    assert len(text) < 1.1 * saved.stat().st_size
    assert "unused-value" not in text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1]", "not a model"),
        (lambda text: text.replace("1.0986", "1.1986"), "damaged.*checksum"),
        (lambda text: text.replace('"object":', '"other":'), "damaged.*object"),
        (lambda text: text.replace('"version": 2', '"version": 99'), "version 99. Upgrade"),
        (lambda text: text.replace('"version": 2', '"version": "1"'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, spoil, message):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(gr.DataError, match=message):
        gr.load(saved)


def test_a_file_that_was_only_indented_still_opens(saved, book):
    saved.write_text(json.dumps(json.loads(saved.read_text()), indent=2), newline="\r\n")
    assert_allclose(gr.load(saved).predict_rate(book), [0.5, 0.5, 1.5, 1.5])


def test_a_file_cannot_name_a_class_of_its_own(saved):
    rewrite(saved, lambda body: body.update(kind="collections.Counter"))
    with pytest.raises(gr.DataError, match="holds a collections.Counter"):
        gr.load(saved)


def design(body):
    return body["fitted"]["_design"]["arguments"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda body: body["fitted"].pop("_link"), "damaged.*lacks 'PoissonGLM._link'"),
        (lambda body: body["fitted"].pop("_columns"), "damaged.*not fitted"),
        (lambda body: body["arguments"].pop("exposure"), "damaged.*lacks 'PoissonGLM.exposure'"),
        (lambda body: design(body).pop("offsets"), "damaged.*lacks 'Design.offsets'"),
        (lambda body: body["fitted"].update(later_=1), "newer.*PoissonGLM.later_. Upgrade"),
        (lambda body: body["arguments"].update(later=1), "newer.*PoissonGLM.later. Upgrade"),
        (lambda body: design(body).update(later=1), "newer.*Design.later. Upgrade"),
        (lambda body: body.update(kind="Scorer"), "holds a Scorer"),
    ],
)
def test_a_missing_field_is_damage_and_an_unknown_one_is_newer(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(gr.DataError, match=message):
        gr.load(saved)


def test_a_users_own_attribute_is_kept_in_both_versions(saved):
    model = gr.load(saved)
    model.approved_by = "board"
    gr.save(model, saved)
    assert gr.load(saved).approved_by == "board"
    rewrite(saved, lambda body: body["fitted"].update(body.pop("extra")))
    saved.write_text(saved.read_text().replace('"version": 2', '"version": 1'))
    assert gr.load(saved).approved_by == "board"


def test_a_file_that_would_not_open_is_not_written(saved, tmp_path):
    model = gr.load(saved)
    del model._link
    with pytest.raises(ValueError, match="lacks PoissonGLM._link"):
        gr.save(model, tmp_path / "other.json")


def test_a_failed_write_leaves_the_earlier_file(saved, monkeypatch):
    before, model = saved.read_bytes(), gr.load(saved)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        gr.save(model, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_only_our_fitted_models_are_saved(book, tmp_path):
    with pytest.raises(NotFittedError):
        gr.save(gr.PoissonGLM(), tmp_path / "model.json")
    with pytest.raises(TypeError, match="Pipeline"):
        gr.save(make_pipeline(gr.PoissonGLM("claims ~ zone")).fit(book), tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_arguments_given_as_pandas_objects_or_sets_are_saved(book, tmp_path):
    current = pd.Series({"A": 1.0, "B": 2.0})
    models = [
        gr.MinimumBias("claims ~ zone", start={"zone": current}, differentials={"zone": current}),
        gr.MinimumBias("claims ~ zone + I(exposure > 1)", structure="mixed", additive={"zone"}),
        gr.MultiPeril(gr.PoissonGLM("{peril} ~ zone"), perils=book[["claims"]].columns),
    ]
    for model in models:
        gr.save(model.fit(book), tmp_path / "model.json")
        again = gr.load(tmp_path / "model.json").fit(book)
        assert again.predict(book).tolist() == model.predict(book).tolist()
