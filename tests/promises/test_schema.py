"""The schema matches the code, and lets the code change under stored files and pickles."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import glmrate as gr
from glmrate.io.saving import schema

ADVICE = "see the top of glmrate/io/saving/schema.py"
RATES = pytest.approx([0.5, 0.5, 1.5, 1.5])


class Loaded(gr.PoissonGLM):
    def predict_rate(self, X):
        return super().predict_rate(X) * self.load


@pytest.fixture
def model(book):
    return gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book)


@pytest.fixture
def edit_schema(monkeypatch):
    """Give PoissonGLM further fields, or new lines for those that it has."""

    def edit(*fields, without=()):
        old = schema.KINDS["PoissonGLM"]
        kind = schema.Kind(old.module.removeprefix("glmrate."), *fields)
        kind.python_names = old.python_names | kind.python_names
        kind.saved_names |= {k: v for k, v in old.saved_names.items() if v not in without}
        kind.added |= old.added
        monkeypatch.setitem(schema.KINDS, "PoissonGLM", kind)
        monkeypatch.setitem(schema.SAVED, "PoissonGLM", kind)

    return edit


def modules_named(content):
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module)
            return super().find_class(module, name)

    Reader(io.BytesIO(content)).load()
    return {module for module in found if module.startswith("glmrate")}


def test_each_kind_is_defined_where_the_schema_says():
    classes = {name: schema.class_of(name) for name in schema.KINDS}
    lost = [n for n, c in classes.items() if isinstance(c, type) and schema.name_of(c) != n]
    assert lost == [], ADVICE


def test_every_constructor_argument_is_listed():
    arguments = [(k, a) for k in schema.SAVED for a in schema.arguments_of(schema.class_of(k))]
    assert [(k, a) for k, a in arguments if a not in schema.SAVED[k].saved_names] == [], ADVICE


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
def test_results_are_listed_and_their_pickles_name_no_module_that_may_move(record, unlisted, model):
    results = record.results()
    for name in ("Dislocation", "Exploration"):  # they read the user's table lazily
        with pytest.raises((AttributeError, pickle.PicklingError)):
            pickle.dumps(results.pop(name))
    assert len(results) > 20
    assert unlisted(results) == [], ADVICE
    assert modules_named(pickle.dumps([results, model, model.to_plan()])) == {"glmrate._moved"}


def test_an_unlisted_attribute_is_noticed(model, unlisted):
    model._design.later = 1
    assert unlisted(model) == ["Design.later"]


def test_fields_are_renamed_dropped_and_added_in_files_and_pickles(model, edit_schema, tmp_path):
    gr.save(model, tmp_path / "old.json")
    fitted, unfitted = pickle.dumps(model), pickle.dumps(clone(model))
    added = {"later_": [], "twice_": lambda saved: 2 * saved["bic_"]}
    edit_schema("aic_:akaike_ bic_:", added, without=["aic_", "bic_"])
    opened = [gr.load(tmp_path / "old.json"), pickle.loads(fitted)]
    gr.save(opened[0], tmp_path / "new.json")
    assert "akaike_" not in (tmp_path / "new.json").read_text()
    assert b"akaike_" not in pickle.dumps(opened[1])
    for new in [*opened, gr.load(tmp_path / "new.json"), copy.deepcopy(opened[1])]:
        assert (new.akaike_, new.later_, new.twice_) == (model.aic_, [], 2 * model.bic_)
        assert not {"aic_", "bic_"} & vars(new).keys()
    assert opened[0].later_ is not opened[1].later_
    assert not hasattr(pickle.loads(unfitted), "later_")


def test_a_pickle_from_a_newer_release_is_refused(model, edit_schema, monkeypatch):
    edit_schema({"later_": None})
    model.later_ = 1.1
    content = pickle.dumps(model)
    monkeypatch.undo()
    with pytest.raises(gr.DataError, match="newer glmrate: it holds a PoissonGLM.later_"):
        pickle.loads(content)
    with pytest.raises(gr.DataError, match="newer glmrate: it holds a PoissonGAM"):
        pickle.loads(pickle.dumps(model).replace(b"PoissonGLM", b"PoissonGAM"))


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_subclass_keeps_its_class_and_its_own_attributes(book, protocol):
    model = Loaded("claims ~ zone", exposure="exposure").fit(book)
    model.load = 2
    again = pickle.loads(pickle.dumps(model, protocol))
    assert type(again) is Loaded
    assert again.predict_rate(book) / 2 == RATES


def test_copies_keep_what_json_cannot_hold(model, book, tmp_path):
    model.set_params(penalty=gr.Penalty(cv=KFold(3)))
    joblib.dump(model, tmp_path / "model")
    for again in (joblib.load(tmp_path / "model"), copy.deepcopy(model), copy.copy(model)):
        assert again.penalty.cv.n_splits == 3
        assert again.predict_rate(book) == RATES
    assert copy.copy(model)._design is model._design is not copy.deepcopy(model)._design


def test_old_and_new_pickles_open_where_glmrate_was_never_imported(tmp_path):
    (tmp_path / "new").write_bytes(pickle.dumps(schema.class_of("Summary")("text")))
    (tmp_path / "old").write_bytes(b"cglmrate.models.summary\nSummary\n(Vtext\ntR.")
    script = "import pickle, sys; assert repr(pickle.load(open(sys.argv[1], 'rb'))) == 'text'"
    for name in ("new", "old"):
        command = [sys.executable, "-c", script, tmp_path / name]
        subprocess.run(command, check=True, cwd=Path(gr.__file__).parents[1])
