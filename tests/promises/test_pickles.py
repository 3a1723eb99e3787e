"""What each release pickled opens whole. Never regenerate these files."""

import gzip
import json
import pickle
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from packaging.version import Version
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

import glmrate as gr

RELEASE = Path(__file__).with_name("release_0_1")
KEPT = json.loads((RELEASE / "pickles.json").read_text())
PRICING = [name for name in KEPT if "prices" in KEPT[name]]
OLDER = [
    name
    for name, used in json.loads((RELEASE / "libraries.json").read_text()).items()
    if Version(version(name)).release[:2] < Version(used).release[:2]
]
pytestmark = [
    pytest.mark.skipif(bool(OLDER), reason=f"the pickles were made with a newer {OLDER}"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def opened(name):
    return pickle.loads(gzip.decompress((RELEASE / "pickles" / f"{name}.pickle.gz").read_bytes()))


def assert_same(found, expected, label):
    if isinstance(expected, dict):
        for column, figures in expected.items():
            assert_same(found[column], figures, f"{label}[{column!r}]")
    elif expected is not None:
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12, err_msg=label)


@pytest.mark.parametrize("name", PRICING)
def test_it_prices_as_it_did(name, tmp_path):
    model, rows = opened(name), pd.DataFrame(KEPT[name]["rows"])
    copies = [model, pickle.loads(pickle.dumps(model))]
    if type(model).__module__.startswith("glmrate"):
        gr.save(model, tmp_path / "model.json")
        copies.append(gr.load(tmp_path / "model.json"))
        assert model.tables if isinstance(model, gr.RatingPlan) else len(model.summary()) > 100
    for copy in copies:
        assert_allclose(copy.predict(rows), KEPT[name]["prices"], rtol=1e-12)
    assert [key for key in KEPT[name]["attributes"] if not hasattr(model, key)] == []


@pytest.mark.parametrize("name", [name for name in KEPT if f"plan-of-{name}" in KEPT])
def test_a_model_still_makes_its_plan(name):
    plan, kept = opened(name).to_plan(), KEPT[f"plan-of-{name}"]
    assert_allclose(plan.predict(pd.DataFrame(kept["rows"])), kept["prices"], rtol=1e-9)


@pytest.mark.parametrize("name", sorted(KEPT.keys() - {*PRICING, "unfitted"}))
def test_a_result_holds_what_it_held(name, record, breaks):
    for result in (opened(name), pickle.loads(pickle.dumps(opened(name)))):
        for key, expected in KEPT[name]["attributes"].items():
            assert_same(record.figures(getattr(result, key)), expected, key)
        for key, parameters in KEPT[name]["methods"].items():
            if parameters is not None:
                assert breaks(parameters, getattr(type(result), key[1:])) is None, key
        assert repr(result)


def test_unfitted_models_open_unfitted_and_can_be_fitted(record):
    models = opened("unfitted")
    for model in models:
        clone(model)
        with pytest.raises(NotFittedError):
            check_is_fitted(model)
    book = record.policies()
    fitted = models[1].fit(book, book["claims"])
    assert fitted.predict(book).sum() == pytest.approx(book["claims"].sum())


def test_a_bayesian_model_keeps_the_rows_of_its_inference_data():
    pytest.importorskip("arviz", reason="needs the extra glmrate[bayes]")
    assert "log_likelihood" in opened("BayesianGLM").idata_


def test_every_estimator_of_the_release_has_a_pickle():
    interface = json.loads((RELEASE / "interface.json").read_text())
    estimators = {path.split(".")[1] for path in interface if path.endswith(".to_plan")}
    assert len(estimators) == 16
    assert estimators <= KEPT.keys()


@pytest.mark.parametrize(
    "path", sorted(RELEASE.with_name("release_0_2").glob("*.pickle.gz")), ids=lambda path: path.name
)
def test_a_pickle_of_release_0_2_prices_as_its_saved_file(path):
    saved = Path(__file__).parents[1] / "io" / "saved" / "v2"
    prices = json.loads((saved / path.name.replace("pickle.gz", "prices")).read_text())
    model = pickle.loads(gzip.decompress(path.read_bytes()))
    assert_allclose(model.predict(pd.DataFrame(prices["rows"])), prices["expected"], rtol=1e-12)
