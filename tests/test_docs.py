"""Every Python example of the manual runs, and every public name is documented."""

import inspect
import re
from pathlib import Path

import pytest

import glmrate as gr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    try:
        for found in EXAMPLE.finditer(text):
            padding = "\n" * text.count("\n", 0, found.start(1))  # so that errors give the line
            exec(compile(padding + found[1], str(page), "exec"), names)  # noqa: S102
    finally:
        plt.close("all")
    assert "gr" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_objects(module=gr):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_objects(value) if inspect.ismodule(value) else [(name, value)]


def test_every_public_name_has_an_example():
    assert [name for name, value in public_objects() if ">>>" not in (value.__doc__ or "")] == []
