import numpy as np
import pandas as pd
import pytest


def simulate(n=40_000, seed=0):
    """A step in age, a curve in value, three kinds of zone, one interaction, and three noises."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "value": rng.uniform(0, 10, n),
            "zone": rng.choice(list("ABCDEF"), n),
            "sporty": rng.random(n) < 0.3,
            "noise": rng.normal(size=n),
            "colour": rng.choice([f"c{i}" for i in range(12)], n),
            "doors": rng.integers(2, 6, n),
            "years": rng.uniform(0.2, 1, n),
        }
    )
    zone = book.zone.map({"A": 0, "B": 0, "C": 0.4, "D": 0.4, "E": -0.4, "F": 0})
    young = book.age < 30
    eta = 0.6 * young + 0.4 * np.sin(book.value / 2) + zone + 0.7 * (young & book.sporty)
    book["truth"] = 0.3 * np.exp(eta)
    book["claims"] = rng.poisson(book.truth * book.years)
    book["claimed"] = book.claims > 0
    book["loss"] = rng.gamma(2 * book.claims, 50)
    book["amount"] = rng.gamma(2, book.truth * book.years / 2)
    return book


@pytest.fixture(scope="session")
def simulated():
    return simulate


@pytest.fixture(scope="session")
def motor():
    return simulate()


@pytest.fixture(scope="session")
def small():
    return simulate(6_000, 1)
