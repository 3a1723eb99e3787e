import numpy as np
import pytest

import glmrate as gr


@pytest.fixture(scope="session")
def train():
    return gr.datasets.simulate_motor(30_000, random_state=1)


@pytest.fixture(scope="session")
def holdout():
    return gr.datasets.simulate_motor(30_000, random_state=2)


@pytest.fixture(scope="session")
def good(train):
    return gr.PoissonGLM("claims ~ area + band(driver_age, [26, 70])", exposure="exposure").fit(
        train
    )


@pytest.fixture(scope="session")
def poor(train):
    return gr.PoissonGLM("claims ~ fuel", exposure="exposure").fit(train)


@pytest.fixture(scope="session")
def odd(train):
    """A model and its rows, whose names mean something to HTML and to matplotlib."""
    levels = ["$1 to $2", "<b>&amp;\"x'</svg>", r"$\nosuch{$", "_under", "東京"]
    name = "a$ <i>&$"
    rows = train.assign(**{name: np.resize(levels, len(train))})
    model = gr.PoissonGLM(f"claims ~ Q('{name}') * fuel", exposure="exposure").fit(rows)
    return model, rows, name, levels[:-1]
