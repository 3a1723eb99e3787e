"""Noise that a penalty charges for, or that an interval takes for real, is warned of."""

import numpy as np
import pandas as pd
import pytest

import glmrate as gr

pytestmark = pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")


def sizes(seed, *, sigma=1.3, spread=0.0):
    """The zones differ, and the groups by `spread`. A third of the rows are in group 0."""
    rng, n = np.random.default_rng(seed), 6_000
    zone, group = rng.integers(3, size=n), rng.integers(30, size=n) * (np.arange(n) % 3 > 0)
    mean = np.array([0.6, 1.0, 1.6])[zone] * np.exp(spread * np.linspace(-1.7, 1.7, 30))[group]
    y = mean * rng.lognormal(0, sigma, n)
    return pd.DataFrame({"zone": zone, "group": group, "policy": np.arange(n) // 3, "y": y})


def test_a_ridge_that_charges_for_noise_says_so():
    model, said = gr.GammaGLM("y ~ C(zone) + C(group)", penalty=gr.Penalty("cv")), []
    for seed in range(5):
        book = sizes(seed)
        if np.log(model.fit(book).predict(book.assign(zone=0))).std() > 0.055:
            said.append("C(group) differ by little more than chance" in str(model.warnings_))
    assert len(said) >= 3
    assert np.mean(said) > 0.6
    assert "chance" not in str(model.fit(sizes(0, spread=0.3)).warnings_)


@pytest.mark.parametrize(
    "model",
    [
        gr.GEE(family="gamma", group="policy"),
        gr.GammaGLM(cov_type="robust"),
        gr.GLM(family="inverse_gaussian"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_intervals_that_are_not_warned_of_find_little_in_noise(model):
    model.set_params(formula="y ~ C(zone) + C(group)")
    found = {True: [], False: []}
    for seed in range(30):
        table = model.fit(sizes(seed)).relativities().query("factor == 'C(group)' and level != 0")
        is_warned = "levels are too narrow: C(group)" in str(model.warnings_)
        found[is_warned].append(((table.ci_low > 1) | (table.ci_high < 1)).mean())
    # The plain gamma finds 6% in these books. The inverse Gaussian's quiet fits find 7% to 8%.
    assert np.mean(found[False]) < 0.09 < np.mean(found[True])
    assert not model.fit(sizes(0, sigma=0.5)).warnings_
