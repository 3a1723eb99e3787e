"""A book with awkward partitions, and a cluster of worker processes on loopback."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.base import clone

ENDS = [0, 900, 900, 2500, 2530, 4000, 6000]


@pytest.fixture(scope="session")
def policies():
    """Zone E is only in the last partition, and the fourth has no exposure."""
    rng, n = np.random.default_rng(5), ENDS[-1]
    zone = rng.choice(list("ABCD"), n)
    zone[-300:] = "E"
    age, value = rng.integers(18, 85, n), rng.lognormal(9, 0.7, n)
    fleet, years = rng.integers(40, size=n), rng.uniform(0.1, 1, n)
    years[2500:2530] = years[::97] = 0
    effect = 0.2 * np.searchsorted(list("ABCDE"), zone) + (age - 50) ** 2 / 2000
    effect += 0.2 * np.log(value / 8000) + rng.normal(0, 0.3, 40)[fleet]
    claims = rng.poisson(years * np.exp(effect - 1) * rng.gamma(3, 1 / 3, n))
    thefts = rng.poisson(years * 0.2 * (value / 8000) ** 0.5)
    return pd.DataFrame(
        {
            "zone": zone,
            "fuel": rng.choice(["diesel", "petrol"], n),
            "age": age,
            "value": value,
            "year": 2020 + np.searchsorted(ENDS, np.arange(n), side="right"),
            "mileage": np.where(np.arange(n) < 900, np.nan, rng.gamma(4, 3, n)),
            "fleet": fleet,
            "years": years,
            "weight": rng.choice([0.0, 1.0, 2.0], n, p=[0.05, 0.6, 0.35]),
            "tariff": rng.choice([0.8, 1.0, 1.3], n),
            "claims": claims,
            "claimed": claims > 0,
            "loss": rng.gamma(2 * claims, 500),
            "theft": rng.gamma(2 * thefts, 900),
            "premium": rng.gamma(5, 60 * np.exp(effect)),
        }
    )


@pytest.fixture(scope="session")
def split():
    """A table as Dask partitions of unequal size, one of them empty."""

    def build(table, ends=ENDS, each=lambda part: part):
        parts = [dask.delayed(each(table.iloc[a:b])) for a, b in pairwise(ends)]
        return dd.from_delayed(parts, meta=each(table.iloc[:0]), verify_meta=False)

    return build


@pytest.fixture(scope="session")
def agree(policies, split):
    """Fit on Dask and in memory, and require the same model."""

    def check(model, y=None, table=policies, spread=None, rtol=1e-8):
        spread = split(table) if spread is None else spread
        whole = clone(model).fit(table, None if y is None else table[y])
        parts = clone(model).fit(spread, None if y is None else spread[y])
        assert_allclose(parts.predict_rate(table), whole.predict_rate(table), rtol=rtol)
        for name in ("coef_table", "relativities", "credibility_table", "random_effects"):
            if hasattr(whole, name):
                found, wanted = getattr(parts, name)(), getattr(whole, name)()
                pd.testing.assert_frame_equal(found, wanted, rtol=100 * rtol, atol=rtol)
        assert parts.warnings_ == whole.warnings_
        return parts, whole

    return check


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            silence_logs=50,
            **options,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected
