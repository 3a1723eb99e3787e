"""Simulated books of a chosen shape: so many factors, of so many levels, and so many numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def rating_levels(n_factors: int) -> list[int]:
    """From 3 to 24 levels, in no order."""
    return [3 + 7 * place % 22 for place in range(n_factors)]


def simulated_book(n_rows: int, levels: Sequence[int], n_numbers: int = 0) -> pd.DataFrame:
    """Poisson claims. Levels differ in size, and every column shares in one hidden trait."""
    rng, columns = np.random.default_rng(0), {}
    trait, eta = rng.random(n_rows), np.zeros(n_rows)
    for place, size in enumerate(levels):
        ends = np.cumsum(rng.uniform(0.2, 1, size))
        draw = np.where(rng.random(n_rows) < 0.3, trait, rng.random(n_rows))
        codes = np.searchsorted(ends / ends[-1], draw)
        columns[f"f{place}"] = pd.Categorical.from_codes(codes, [f"L{k}" for k in range(size)])
        eta += rng.normal(0, 0.12, size)[codes]
    for place in range(n_numbers):
        columns[f"x{place}"] = rng.normal(size=n_rows) + trait
        eta += rng.normal(0, 0.06) * columns[f"x{place}"]
    exposure = rng.uniform(0.1, 1, n_rows)
    claims = rng.poisson(0.12 * exposure * np.exp(eta - eta.mean()))
    return pd.DataFrame(columns).assign(Exposure=exposure, ClaimNb=claims)
