"""Fixtures for the whole suite."""

import importlib.util
import io
import os
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=30,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

SHARED = Path(os.environ.get("GLMRATE_SHARED", Path(__file__).parents[2] / "shared"))


def pytest_collection_modifyitems(items):
    """Without PyMC, skip the tests, docstrings and pages that sample."""
    samples = re.compile(r"models/bayes|bayes\.md|(contract|tables).*BayesianGLM")
    for item in items if importlib.util.find_spec("pymc") is None else []:
        if samples.search(item.nodeid):
            item.add_marker(pytest.mark.skip(reason="needs the extra glmrate[bayes]"))


def _shared(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"{'/'.join(parts)} is not distributed with glmrate; see docs/development.md")
    return path


@pytest.fixture(scope="session")
def portfolio_path():
    """The path of a real portfolio by name; skips the test where it is absent."""
    return lambda name: _shared("data", f"{name}.parquet")


@pytest.fixture(scope="session")
def portfolio(portfolio_path):
    """Read a real portfolio by name; skips the test where it is absent."""
    return lambda name: pd.read_parquet(portfolio_path(name))


@pytest.fixture(scope="session")
def case():
    """Read a table of a paper's worked example from the tables that glmrate ships."""
    folder = Path(__file__).parents[1] / "datasets"
    return lambda paper, table, **options: pd.read_csv(folder / paper / f"{table}.csv", **options)


@pytest.fixture
def book():
    """Four policies, small enough to fit by hand: the rates are 0.5 in zone A and 1.5 in B."""
    return pd.DataFrame(
        {"zone": list("AABB"), "exposure": [1, 3, 0.5, 1.5], "claims": [1, 1, 2, 1]}
    )


@pytest.fixture(params=["log", "terminal", "notebook"])
def error_stream(request, monkeypatch):
    """Call this to replace standard error; gives the stream, and whether a person would see it."""
    members = {
        "log": {},
        "terminal": {"isatty": lambda self: True},
        "notebook": {"__module__": "ipykernel.iostream"},
    }
    stream = type("Stream", (io.StringIO,), members[request.param])()

    def replace():  # pytest resets the stream between a fixture and its test
        monkeypatch.setattr("sys.stderr", stream)
        return stream, request.param != "log"

    return replace


@pytest.fixture(scope="session")
def unlisted():
    """The classes and attributes inside an object that glmrate/io/saving/schema.py lacks."""
    from glmrate.io.saving.schema import KINDS, caches_of, name_of

    class Walker(pickle.Pickler):
        def reducer_override(self, value):
            cls = type(value)
            if cls.__module__.startswith("glmrate") and not name_of(cls):
                self.found.add(f"{cls.__module__}.{cls.__name__} is not a kind")
            elif name_of(cls) not in (None, "Expression"):  # which is pickled as its text
                known = {*KINDS[name_of(cls)].saved_names, *caches_of(cls), "_idata"}
                self.found |= {f"{cls.__name__}.{name}" for name in vars(value).keys() - known}
            return NotImplemented

    def walk(value):
        walker = Walker(io.BytesIO())
        walker.found = set()
        walker.dump(value)
        return sorted(walker.found)

    return walk
