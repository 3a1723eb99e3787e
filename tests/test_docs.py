"""Every example of the manual runs and gives the results shown; every public name has one."""

import inspect
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmrate as gr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?P<charts>(?:\n!\[[^\n]*\]\(images/examples/[^)]+\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
WRITE = bool(os.environ.get("GLMRATE_WRITE_EXAMPLES"))
STALE = "If the change is right, run this test with GLMRATE_WRITE_EXAMPLES=1."


def agree(shown, found):
    """The same words, and numbers that differ by at most 1 in the last decimal, or by 0.1%."""
    shown, found = NUMBER.split(shown), NUMBER.split(found)
    if [part.split() for part in shown[::2]] != [part.split() for part in found[::2]]:
        return False
    for ours, theirs in zip(shown[1::2], found[1::2], strict=True):
        decimals = re.search(r"\.(\d+)$", ours)
        last = 1.01 * 10.0 ** -len(decimals[1]) if decimals else 0
        ours, theirs = float(ours.replace(",", "")), float(theirs.replace(",", ""))
        if abs(ours - theirs) > max(last, 1e-3 * abs(ours)):
            return False
    return True


def describe(figure):
    """A chart's labels and points as text. Its pixels would vary with matplotlib's version."""
    words, points = [], []
    for ax in figure.axes:
        words += [ax.get_title(side) for side in ("left", "center")]
        words += [ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
        points += [line.get_xydata() for line in ax.lines]
        points += [[bar.get_height() for bar in ax.patches if hasattr(bar, "get_height")]]
        points += [image.get_array() for image in ax.images]
        for marks in ax.collections:
            points += [marks.get_offsets(), *getattr(marks, "get_segments", list)()]
            points += [] if marks.get_array() is None else [marks.get_array()]
    numbers = (value for part in points for value in np.ma.filled(part, 0).ravel())
    return " ".join([*words, *(f"{value:.5f}" for value in numbers)])


def check_chart(figure, path):
    from PIL import Image

    drawn, shown = describe(figure), ""
    if path.exists():
        with Image.open(path) as picture:
            shown = picture.info["Description"]
    if WRITE and not agree(shown, drawn):
        figure.savefig(path, dpi=100, metadata={"Description": drawn})
    else:
        assert agree(shown, drawn), f"{path.name} is not what its example draws. {STALE}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_of_a_page_give_what_it_shows(page, tmp_path, monkeypatch, capsys, request):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    if "fetch_french_motor(" in "".join(EXAMPLE.findall(page.read_text("utf-8"))[0]):
        read = request.getfixturevalue("portfolio")  # the same tables, with no download
        files = {"policies": "freMTPL2freq", "claims": "freMTPL2sev"}
        monkeypatch.setattr(gr.datasets, "fetch_french_motor", lambda table: read(files[table]))
    request.addfinalizer(lambda: plt.close("all"))
    text, names, renewed = page.read_text("utf-8"), {"__name__": "__main__"}, []
    for found in EXAMPLE.finditer(text):
        plt.close("all")
        line = text.count("\n", 0, found.start("code"))
        padded = "\n" * line + found["code"]  # so that errors give the line
        with pd.option_context("display.width", 110, "display.max_columns", None):
            exec(compile(padded, str(page), "exec"), names)  # noqa: S102
        printed = "".join(f"{row.rstrip()}\n" for row in capsys.readouterr().out.splitlines())
        if found["printed"] is not None and not agree(found["printed"], printed):
            assert WRITE, f"The example at {page.name}:{line} prints\n{printed}{STALE}"
            renewed.append((*found.span("printed"), printed))
        if charts := re.findall(r"\]\((images/[^)]+)\)", found["charts"]):
            for number, chart in zip(plt.get_fignums(), charts, strict=True):
                check_chart(plt.figure(number), page.parent / chart)
    for start, stop, printed in reversed(renewed):
        text = text[:start] + printed + text[stop:]
    if renewed:
        page.write_text(text, "utf-8")
    assert "gr" in names


def test_a_shown_result_may_differ_only_by_rounding():
    assert agree("A  1.24  12,345.6", "A 1.25 12,346.1")
    for other in ["A 1.26 221", "B 1.24 221", "A -1.24 221", "A 1.24 222", "A 1.24", ""]:
        assert not agree("A 1.24 221", other)


def test_every_picture_of_an_example_is_checked():
    examples = [found for page in PAGES for found in EXAMPLE.finditer(page.read_text("utf-8"))]
    checked = re.findall(r"examples/([^)]+)\)", "".join(found["charts"] for found in examples))
    assert sorted(checked) == sorted(os.listdir(ROOT / "docs" / "images" / "examples"))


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
