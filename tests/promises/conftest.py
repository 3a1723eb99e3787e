import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def record():
    """The functions that described the release, to describe today's package in the same way."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("record.py"))))


@pytest.fixture(scope="session")
def breaks(record):
    """Why a call that suited the recorded parameters may not suit a function, or None."""

    def parse(text):
        """By name: its mark, and whether it has a default."""
        pairs = [(word.lstrip("/*.").rstrip("="), word) for word in text.split()]
        return {name: (word[: word.index(name)], word.endswith("=")) for name, word in pairs}

    def why(recorded, function):
        old, new = parse(recorded), parse(record.parameters(function))
        now = [*new.items(), *[("", ("*", False))] * len(old)]
        for (name, (mark, optional)), (there, (its_mark, _)) in zip(old.items(), now, strict=False):
            if mark in ("...", "**"):
                if mark not in [kept for kept, _ in new.values()]:
                    return f"it no longer takes {mark}{name}"
            elif name not in new or new[name][0] not in ("", mark):
                return f"it no longer takes {name} as it did"
            elif mark != "*" and (there != name or its_mark == "*"):
                return f"{name} has moved"
            elif optional and not new[name][1]:
                return f"{name} has lost its default"
        for name, (mark, optional) in new.items():
            if name not in old and not optional and mark not in ("...", "**"):
                return f"{name} is new and has no default"
        return None

    return why
