"""Record what a release offers and stores, for the tests in this folder.

Run it once, at a release, with that release on the path. Never regenerate a released record.

    PYTHONPATH=<the release> python tests/promises/record.py tests/promises/release_<version>
"""

import argparse
import contextlib
import doctest
import gzip
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import glmrate as gr
import glmrate.cli
import glmrate.errors

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def policies():
    rng, n = np.random.default_rng(3), 300
    area, group, years = rng.integers(3, size=n), rng.integers(8, size=n), rng.uniform(0.3, 1, n)
    rate = np.exp(0.4 * area + rng.normal(0, 0.5, 8)[group])
    claims = rng.poisson(rate * years * rng.gamma(2, 0.5, n))
    columns = {
        "area": np.array(list("ABC"))[area],
        "group": [f"g{g}" for g in group],
        "age": rng.integers(18, 80, n),
        "years": years,
        "claims": claims,
        "claimed": claims > 0,
        "loss": rng.gamma(2 * claims, 50),
        "premium": rng.gamma(4, rate * years),
    }
    return pd.DataFrame(columns)


def estimators():
    """Each by name, unfitted, with the columns of its y."""
    right, years = "area + band(age, [40])", {"exposure": "years"}
    mixed = f"{right} + (1 | group)"
    quick = {"chains": 1, "draws": 20, "tune": 20, "random_state": 0, "progress": False, **years}
    priors = {"Intercept": gr.Prior.normal(0, 2)}
    scaled = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    search = GridSearchCV(
        gr.PoissonGLM(right, **years),
        {"penalty": [gr.Penalty(0.001), gr.Penalty(0.1)]},
        scoring=gr.scorer("neg_deviance", family=gr.Tweedie(1.5)),
        cv=2,
    )
    penalised, lasso = "area + smooth(age) + fuse(group)", gr.Penalty(0.01)
    return {
        "GLM": (gr.GLM(right, family="lognormal", **years), "premium"),
        "PoissonGLM": (gr.PoissonGLM("area * log(age) + bs(years, df=4)", **years), "claims"),
        "PoissonGLM-penalised": (gr.PoissonGLM(penalised, penalty=lasso, **years), "claims"),
        "PoissonGLM-tuned": (gr.PoissonGLM(right, penalty=gr.Penalty(cv=KFold(2))), "claims"),
        "GammaGLM": (gr.GammaGLM(right, cov_type="robust", **years), "premium"),
        "TweedieGLM": (gr.TweedieGLM(right, **years), "loss"),
        "BinomialGLM": (gr.BinomialGLM(right, **years), "claimed"),
        "NegativeBinomialGLM": (gr.NegativeBinomialGLM(right, **years), "claims"),
        "FrequencySeverity": (
            gr.FrequencySeverity(gr.PoissonGLM(right), claims="claims", **years),
            "loss",
        ),
        "MultiPeril": (gr.MultiPeril(gr.TweedieGLM(right), **years), ["loss", "premium"]),
        "AutoGLM": (gr.AutoGLM("area + age", verbose=False, **years), "claims"),
        "GLMM": (gr.GLMM(mixed, **years), "claims"),
        "GLMM-nested": (gr.GLMM("log(age) + (1 | area/group)", **years), "claims"),
        "MinimumBias": (gr.MinimumBias(right, **years), "claims"),
        "BuhlmannStraub": (gr.BuhlmannStraub("area", **years), "claims"),
        "HierarchicalCredibility": (
            gr.HierarchicalCredibility(["group", "area"], **years),
            "premium",
        ),
        "RegressionCredibility": (
            gr.RegressionCredibility("age", group="area", **years),
            "premium",
        ),
        "GEE": (gr.GEE(right, group="group", **years), "claims"),
        "BayesianGLM": (gr.BayesianGLM(mixed, priors=priors, **quick), "claims"),
        "BayesianGLM-tweedie": (gr.BayesianGLM(right, family=gr.Tweedie(1.5), **quick), "loss"),
        "Pipeline": (make_pipeline(scaled, gr.PoissonGLM("area + age", **years)), "claims"),
        "GridSearchCV": (search, "claims"),
    }


def is_ours(value):
    return type(value).__module__.startswith("glmrate")


def public(owner=gr, path="glmrate"):
    for name in owner.__all__:
        value = getattr(owner, name)
        if inspect.ismodule(value):
            yield from public(value, f"{path}.{name}")
        else:
            yield f"{path}.{name}", owner, value


def results():
    """One of each class that the examples in the docstrings get from a public call."""
    found = {}

    def watch(frame, event, value):
        called_by_example = frame.f_back and frame.f_back.f_code.co_filename.startswith("<doctest")
        if event == "return" and called_by_example:
            value = frame.f_locals.get("self") if frame.f_code.co_name == "__init__" else value
            if is_ours(value) and not hasattr(value, "to_plan"):
                found.setdefault(type(value).__name__, value)

    for path, _, value in public():
        if re.search("plot|report|fetch|GLM|GEE", path.replace("PoissonGLM", "")):
            continue
        for example in doctest.DocTestFinder().find(value, globs={}):
            sys.setprofile(watch)
            doctest.DocTestRunner().run(example, out=lambda text: None)
            sys.setprofile(None)
    book = policies()
    model = gr.PoissonGLM("claims ~ area", exposure="years").fit(book)
    found["Summary"], found["Simulation"] = model.summary(), model.simulate(book, n_trials=20)
    found["Prior"] = gr.Prior.normal(0, 2)
    found.pop("RatingPlan", None)
    return found


def kept(saved_files):
    """Objects by name, each with the rows that it prices, if it does."""
    book = policies()
    rows = book.head(8)
    for name, (model, y) in estimators().items():
        fitted = clone(model).fit(book, book[y])
        yield name, fitted, rows
        if hasattr(fitted, "to_plan"):
            yield f"plan-of-{name}", fitted.to_plan(), rows
    yield "unfitted", [model for model, _ in estimators().values()], None
    plan = gr.PoissonGLM("claims ~ area + bs(age, df=4)", exposure="years").fit(book).to_plan()
    yield "plan-edited", plan.edit("area", set={"B": 1.25}), rows
    for path in sorted(saved_files.glob("*.json")):
        prices = json.loads(path.with_suffix(".prices").read_text())
        yield f"loaded-{path.stem}", gr.load(path), pd.DataFrame(prices["rows"])
    for name, value in results().items():
        try:
            pickle.dumps(value)
        except (AttributeError, pickle.PicklingError):
            print(f"A {name} cannot be pickled.", file=sys.stderr)
        else:
            yield name, value, None


def figures(value):
    """The finite numbers in a value, by column if it is a table."""
    if isinstance(value, pd.DataFrame):
        return {str(name): figures(column) for name, column in value.items()}
    if isinstance(value, int | float | np.number | np.ndarray | pd.Series):
        numbers = np.ravel(value)
        if numbers.dtype.kind in "fiu":
            return numbers[np.isfinite(numbers)][:12].tolist()
    return None


def attributes(value):
    """The public attributes that can be read, methods apart."""
    found = {}
    for name in dir(value):
        with contextlib.suppress(AttributeError, ValueError):
            if not name.startswith("_") and name != "idata_":
                found[name] = getattr(value, name)
    return {name: item for name, item in found.items() if not inspect.isroutine(item)}


def parameters(function):
    """As in "X *at= **more": a name, after * if keyword only, before = if it has a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's class
        return ""
    marks = {
        "POSITIONAL_ONLY": "/",
        "KEYWORD_ONLY": "*",
        "VAR_POSITIONAL": "...",
        "VAR_KEYWORD": "**",
    }
    return " ".join(
        marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty) for p in found
    )


def members(cls, path):
    """Parameters by path, or None for what is read and not called."""
    inherited = {*dir(BaseEstimator), *dir(ValueError), *dir(str), *dir(tuple)}
    for name in sorted(set(dir(cls)) - inherited):
        if not name.startswith("_") and not re.fullmatch(r"set_\w+_request", name):
            member = getattr(cls, name)
            yield f"{path}.{name}", parameters(member) if inspect.isroutine(member) else None


def interface():
    found = {"glmrate.__version__": None, "glmrate.cli.main": parameters(glmrate.cli.main)}
    for name in ("DataError", "FormulaError", "RatingWarning"):
        found[f"glmrate.errors.{name}"] = parameters(getattr(glmrate.errors, name))
    for path, _, value in public():
        found[path] = parameters(value)
        found.update(members(value, path) if inspect.isclass(value) else ())
    return found


def commands():
    """Each command's arguments by flag, and by position for those that have none."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            glmrate.cli.main([])
    top = parse.call_args.args[0]
    (below,) = [a.choices for a in top._actions if isinstance(a, argparse._SubParsersAction)]
    found = {}
    for command, parser in {"glmrate": top, **below}.items():
        positions = iter(range(len(parser._actions)))
        for action in parser._actions:
            for flag in action.option_strings or [next(positions)]:
                choices = action.choices and sorted(action.choices)
                found[f"{command} {flag}"] = [action.nargs, action.required, choices]
    return found


def write(path, entries):
    """As JSON, one entry on a line."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    with path.open("x") as stream:
        stream.write("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    root = Path(gr.__file__).parents[1]
    (folder / "pickles").mkdir(parents=True)
    expected = {}
    for name, value, rows in kept(root / "tests/io/saved/v1"):
        read = attributes(value)
        entry = expected[name] = {"attributes": dict.fromkeys(read)}
        if rows is None:
            entry["attributes"] = {key: figures(item) for key, item in read.items()}
            entry["methods"] = dict(members(type(value), "")) if is_ours(value) else {}
        else:  # priced first, so that the pickle holds whatever pricing caches
            entry["rows"] = rows.astype(object).where(rows.notna(), None).to_dict("list")
            entry["prices"] = value.predict(rows).tolist()
            value.predict(rows.head(1))
        content = gzip.compress(pickle.dumps(value), mtime=0)
        (folder / "pickles" / f"{name}.pickle.gz").write_bytes(content)
    write(folder / "pickles.json", expected)
    libraries = ["numpy", "scipy", "pandas", "pyarrow", "scikit-learn"]
    write(folder / "libraries.json", {name: version(name) for name in libraries})
    write(folder / "interface.json", interface())
    write(folder / "commands.json", commands())
    pages = [root / "README.md", *sorted((root / "docs").glob("*.md"))]
    examples = {page.name: EXAMPLE.findall(page.read_text("utf-8")) for page in pages}
    write(folder / "manual.json", {name: blocks for name, blocks in examples.items() if blocks})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        record(Path(sys.argv[1]).resolve())
