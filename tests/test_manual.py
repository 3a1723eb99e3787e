"""The built manual has every public name, and needs no network."""

import html
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sklearn.base import BaseEstimator

import glmrate as gr

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Each page's HTML by its path."""
    pytest.importorskip("mkdocstrings", reason="the docs extra is not installed")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = folder.rglob("*.html")
    return {page.relative_to(folder).as_posix(): page.read_text("utf-8") for page in pages}


def public_paths(owner=gr, path="glmrate"):
    for name in owner.__all__:
        value = getattr(owner, name)
        if inspect.ismodule(value):
            yield from public_paths(value, f"{path}.{name}")
            continue
        yield f"{path}.{name}"
        if inspect.isclass(value) and not issubclass(value, Exception):
            for method, _ in inspect.getmembers(value, inspect.isroutine):
                if not (method.startswith(("_", "set_")) or hasattr(BaseEstimator, method)):
                    yield f"{path}.{name}.{method}"


def test_the_reference_has_every_public_name_and_method(site):
    headings = set(re.findall(r'<h\d id="(glmrate[\w.]+)"', "".join(site.values())))
    assert "glmrate.PoissonGLM.predict_rate" in set(public_paths())
    assert sorted(set(public_paths()) - headings) == []


def test_shared_parts_of_docstrings_are_filled_in(site):
    assert "A column of prior weights" in site["reference/poissonglm.html"]
    unfilled = re.compile(r"\{(formula|options|attributes)\}")
    reference = [name for name in site if name.startswith("reference/")]
    assert [name for name in reference if unfilled.search(site[name])] == []


def test_a_set_of_choices_is_shown_whole(site):
    text = html.unescape(re.sub(r"<[^>]+>", "", site["reference/poissonglm.html"]))
    assert 'one of "pearson", "mle" or float' in text


def test_a_bar_in_a_table_has_no_backslash(site):
    assert "<code>(1 | a/b)</code>" in site["glmm.html"]


def test_no_page_loads_anything_from_elsewhere(site):
    outside = re.compile(r'<(?:script|link|img|iframe)\b[^>]*(?:src|href)="(?:https?:)?//')
    assert [name for name, page in site.items() if outside.search(page)] == []
