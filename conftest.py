"""Fixtures for the tests and for the docstrings' examples alike."""

import sys

import pytest


@pytest.fixture(autouse=True)
def _no_figure_outlives_its_test():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
