"""A program written against a release keeps working. Additions are allowed."""

import ast
import json
import os
import pkgutil
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASES = ["release_0_1", "release_0_2"]
every_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((Path(__file__).with_name(release) / f"{name}.json").read_text())


@every_release
def test_every_public_name_is_there_and_every_call_binds(breaks, release):
    broken = {}
    for path, parameters in recorded(release, "interface").items():
        try:
            value = pkgutil.resolve_name(path)
        except (AttributeError, ImportError):
            broken[path] = "it is gone"
            continue
        if parameters is not None and (why := breaks(parameters, value)):
            broken[path] = why
    assert broken == {}


@every_release
def test_every_exported_name_is_still_exported(record, release):
    spaces = ("glmrate", "glmrate.datasets", "glmrate.dfa", "glmrate.plot", "glmrate.ratemaking")
    exported = {
        path for path in recorded(release, "interface") if path.rpartition(".")[0] in spaces
    }
    assert exported - {path for path, _, _ in record.public()} == {"glmrate.__version__"}


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, c=2, d=3, **more: 0, False),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_broken_call_is_noticed(breaks, function, is_broken):
    assert bool(breaks("a b= *c=", function)) == is_broken


@every_release
def test_every_command_takes_what_it_took(record, release):
    old, new = recorded(release, "commands"), record.commands()
    assert sorted(old.keys() - new.keys()) == []
    wider = {None: ["?", "+", "*"], "+": ["*"], "?": ["*"]}
    for flag, (count, required, choices) in new.items():
        if flag in old:
            old_count, was_required, old_choices = old[flag]
            assert count in [old_count, *wider.get(old_count, [])], flag
            assert was_required or not required, flag
            assert choices is None or (old_choices and set(old_choices) <= set(choices)), flag
        elif f"{flag.split()[0]} --help" in old:
            assert not required, flag


def statements(blocks):
    """Without comments, and without a `print` around an expression."""
    code = [ast.unparse(node) for block in blocks for node in ast.parse(block).body]
    return [re.sub(r"^print\((.*)\)$", r"\1", line) for line in code]


def pages_to_run():
    """The README, and the pages whose statements tests/test_docs.py no longer runs in order."""
    example = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
    pages = (ROOT / "docs").rglob("*.md")
    today = [statements(example.findall(page.read_text("utf-8"))) for page in pages]

    def is_run(old):
        return any(all(line in rest for line in old) for rest in map(iter, today))

    return [
        (release, name)
        for release in RELEASES
        for name, blocks in recorded(release, "manual").items()
        if os.environ.get("GLMRATE_ALL_EXAMPLES") or not is_run(statements(blocks))
    ]


@pytest.mark.parametrize(("release", "page"), pages_to_run())
def test_the_examples_of_its_manual_run_unchanged(release, page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    try:
        for number, block in enumerate(recorded(release, "manual")[page], 1):
            exec(compile(block, f"{release}: {page}, example {number}", "exec"), names)  # noqa: S102
    finally:
        plt.close("all")
    assert "gr" in names
