"""An invented motor book whose true relativities are known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate.data.bands import band_names, cut

_BASE_FREQUENCY = 0.042
_BASE_SEVERITY = 1800.0
_SEVERITY_SHAPE = 1.5
_BASE_PREMIUM = 285.0

_EDGES = {"driver_age": [21, 26, 35, 55, 70], "vehicle_age": [2, 5, 12]}

# Each level's true (frequency, severity) relativity. The base, at (1, 1), has the most exposure.
_RELATIVITIES: dict[str, dict[str, tuple[float, float]]] = {
    "area": {
        "A": (0.80, 1.15),
        "B": (0.90, 1.08),
        "C": (1.00, 1.00),
        "D": (1.10, 0.96),
        "E": (1.25, 0.92),
        "F": (1.40, 0.88),
    },
    "region": {
        "Capital": (1.15, 1.00),
        "Central": (1.00, 1.00),
        "Coast": (1.05, 1.00),
        "East": (0.92, 1.00),
        "Highlands": (0.75, 1.00),
        "Islands": (0.70, 1.00),
        "Lakes": (0.85, 1.00),
        "North": (1.10, 1.00),
        "Plains": (0.88, 1.00),
        "South": (1.20, 1.00),
        "Valley": (0.95, 1.00),
        "West": (1.02, 1.00),
    },
    "vehicle_group": {
        "Compact": (0.92, 0.90),
        "Family": (1.00, 1.00),
        "Luxury": (1.15, 1.70),
        "Mini": (0.80, 0.80),
        "SUV": (1.10, 1.25),
        "Sports": (1.50, 1.55),
    },
    "fuel": {"Diesel": (1.15, 1.00), "Electric": (0.90, 1.25), "Petrol": (1.00, 1.00)},
}
_BAND_RELATIVITIES = {
    "driver_age": [(2.6, 1.25), (1.8, 1.15), (1.25, 1.05), (1.0, 1.0), (0.85, 1.0), (1.1, 1.05)],
    "vehicle_age": [(1.15, 1.2), (1.08, 1.1), (1.0, 1.0), (0.82, 0.85)],
}
_DENSITY_POWER = 0.10
_FREQUENCY_ONLY = ("region", "log(density)")

# Each region's share of the policies, and how urban it is in standard deviations.
_REGIONS = {
    "Capital": (0.16, 1.2),
    "Central": (0.22, 0.0),
    "Coast": (0.08, 0.1),
    "East": (0.08, -0.1),
    "Highlands": (0.02, -1.2),
    "Islands": (0.01, -0.9),
    "Lakes": (0.03, -0.8),
    "North": (0.12, 0.2),
    "Plains": (0.05, -0.7),
    "South": (0.11, 0.3),
    "Valley": (0.04, -0.4),
    "West": (0.08, -0.2),
}


@dataclass(frozen=True, eq=False)
class MotorTruth:
    """The model behind `simulate_motor`. See `motor_truth` for the attributes."""

    formula: str
    severity_formula: str
    base_levels: dict[str, str]
    base_frequency: float
    base_severity: float
    relativities: pd.DataFrame


def motor_truth() -> MotorTruth:
    """The true model of the book that `simulate_motor` draws.

    Returns
    -------
    MotorTruth
        A frozen object with these attributes:

        formula : str
            The frequency model, for a Poisson GLM with ``exposure="exposure"``.
        severity_formula : str
            The severity model, for a gamma GLM with ``exposure="claims"``. It leaves out
            region and density, which do not affect severity.
        base_levels : dict
            The base level of each factor of `formula`: the one with the most exposure.
        base_frequency, base_severity : float
            Claims a year and loss per claim at the base levels and a density of 1.
        relativities : pandas.DataFrame
            Columns ``factor``, ``level``, ``frequency`` and ``severity``, labelled as a fitted
            model's ``relativities()`` are.

    Examples
    --------
    >>> import glmrate as gr
    >>> truth = gr.datasets.motor_truth()
    >>> truth.relativities.query("factor == 'fuel'")
       factor     level  frequency  severity
    24   fuel    Diesel       1.15      1.00
    25   fuel  Electric       0.90      1.25
    26   fuel    Petrol       1.00      1.00
    """
    tables = dict(_RELATIVITIES)
    for column, edges in _EDGES.items():
        names = map(str, band_names(edges))
        tables[f"band({column}, {edges})"] = dict(
            zip(names, _BAND_RELATIVITIES[column], strict=True)
        )
    tables["log(density)"] = {"per unit": (float(np.exp(_DENSITY_POWER)), 1.0)}
    rows = [(term, level, *pair) for term, table in tables.items() for level, pair in table.items()]
    return MotorTruth(
        formula="claims ~ " + " + ".join(tables),
        severity_formula="loss ~ " + " + ".join(t for t in tables if t not in _FREQUENCY_ONLY),
        base_levels={term: level for term, level, *pair in rows if pair == [1, 1]},
        base_frequency=_BASE_FREQUENCY,
        base_severity=_BASE_SEVERITY,
        relativities=pd.DataFrame(rows, columns=["factor", "level", "frequency", "severity"]),
    )


def simulate_motor(
    n_policies: int = 100_000, *, random_state: int | np.random.Generator | None = 0
) -> pd.DataFrame:
    """Simulate a motor book from the model that `motor_truth` gives.

    Claim counts are Poisson, at about 10% a year, and each claim's cost is gamma with shape 1.5.
    The rating variables are correlated, so one-way tables mislead. All figures are invented.

    Parameters
    ----------
    n_policies : int
        The number of rows.
    random_state : int, numpy.random.Generator or None
        The seed. None gives a new book each time.

    Returns
    -------
    pandas.DataFrame
        A row for each policy: ``policy_id``, ``area``, ``region``, ``vehicle_group``, ``fuel``,
        ``driver_age``, ``vehicle_age``, ``density`` (people per square kilometre), ``exposure``
        (years), ``claims``, ``loss``, and ``premium``, which a cruder tariff charges for that
        exposure.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(50_000)
    >>> book.shape
    (50000, 12)
    >>> print(f"{book.claims.sum() / book.exposure.sum():.1f}")
    0.1
    """
    rng = np.random.default_rng(random_state)
    risks = _draw_risks(rng, whole_number("n_policies", n_policies))
    exposure = _draw_exposure(rng, risks["driver_age"])
    frequency, severity = _true_rates(risks)
    claims = rng.poisson(frequency * exposure)
    loss = rng.gamma(_SEVERITY_SHAPE * claims, severity / _SEVERITY_SHAPE)
    book = {
        "policy_id": np.arange(1, n_policies + 1, dtype=np.int64),
        **risks,
        "exposure": exposure,
        "claims": claims,
        "loss": np.where(claims > 0, np.maximum(loss.round(2), 0.01), 0.0),
        "premium": (_current_tariff(risks) * exposure).round(2),
    }
    for name, table in _RELATIVITIES.items():
        book[name] = pd.Series(list(table)).array.take(risks[name])
    return pd.DataFrame(book)


def _draw_risks(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """The rating variables, with each text factor as codes into its table of relativities."""
    shares, urban_shift = np.array([_REGIONS[name] for name in _RELATIVITIES["region"]]).T
    region = rng.choice(len(shares), n, p=shares)
    urban = urban_shift[region] + rng.normal(0, 0.8, n)
    area = np.searchsorted([-1.2, -0.5, 0.35, 0.95, 1.6], urban + rng.normal(0, 0.35, n))
    density = np.clip(np.exp(5.8 + 1.4 * urban + rng.normal(0, 0.6, n)), 2, 30_000)
    driver_age = 18 + 72 * rng.beta(1.6, 2.7 * np.exp(0.15 * urban))  # cities are younger
    youth = np.exp((18 - driver_age) / 12)
    # The young drive small old cars and sports cars; diesels and SUVs are rural.
    group = _choose(
        rng,
        "vehicle_group",
        Compact=-0.4 + 0.9 * youth,
        Family=np.zeros(n),
        Luxury=-1.4 - 3 * youth + 0.3 * urban,
        Mini=-1.2 + 2.2 * youth + 0.4 * urban,
        SUV=-0.6 - 1.5 * youth - 0.4 * urban,
        Sports=-2.3 + 1.8 * youth,
    )
    large = _look_up("vehicle_group", group, {"SUV": 1, "Luxury": 1, "Family": 0.5}, other=0)
    fuel = _choose(
        rng,
        "fuel",
        Diesel=-0.9 + 0.9 * large - 0.6 * urban,
        Electric=-2.2 + 0.5 * urban - youth,
        Petrol=np.zeros(n),
    )
    typical_age = (8 + 4 * youth - 1.5 * large) * _look_up("fuel", fuel, {"Electric": 0.45})
    return {
        "area": area,
        "region": region,
        "vehicle_group": group,
        "fuel": fuel,
        "driver_age": driver_age.astype(np.int64),
        "vehicle_age": np.minimum(rng.gamma(2.5, typical_age / 2.5), 35).astype(np.int64),
        "density": density.round().astype(np.int64),
    }


def _choose(rng: np.random.Generator, factor: str, **appeal: np.ndarray) -> np.ndarray:
    """Draw a level for each row, with odds in proportion to exp(appeal)."""
    odds = np.exp([appeal[level] for level in _RELATIVITIES[factor]]).cumsum(axis=0)
    return (odds[:-1] < rng.random(odds.shape[1]) * odds[-1]).sum(axis=0)


def _look_up(
    factor: str, codes: np.ndarray, values: Mapping[str, float], other: float = 1.0
) -> np.ndarray:
    return np.array([values.get(level, other) for level in _RELATIVITIES[factor]])[codes]


def _draw_exposure(rng: np.random.Generator, driver_age: np.ndarray) -> np.ndarray:
    """Whole days in force, as years. Young drivers come and go more often."""
    n = len(driver_age)
    part_year = rng.random(n) < np.where(driver_age < 26, 0.6, 0.4)
    return np.where(part_year, rng.integers(7, 365, n) / 365, 1.0).round(4)


def _true_rates(risks: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    rates = np.tile([_BASE_FREQUENCY, _BASE_SEVERITY], (len(risks["area"]), 1))
    for name, table in _RELATIVITIES.items():
        rates *= np.array(list(table.values()))[risks[name]]
    for name, edges in _EDGES.items():
        rates *= np.array(_BAND_RELATIVITIES[name])[cut(risks[name], edges).codes]
    return rates[:, 0] * risks["density"] ** _DENSITY_POWER, rates[:, 1]


def _current_tariff(risks: Mapping[str, np.ndarray]) -> np.ndarray:
    """The annual premium today: three coarse factors, each too flat."""
    groups = {"Mini": 0.85, "Compact": 0.85, "Luxury": 1.35, "Sports": 1.35}
    return (
        _BASE_PREMIUM
        * _look_up("area", risks["area"], {"A": 0.85, "B": 0.85, "E": 1.2, "F": 1.2})
        * _look_up("vehicle_group", risks["vehicle_group"], groups)
        * np.where(risks["driver_age"] < 25, 1.5, 1.0)
    )
