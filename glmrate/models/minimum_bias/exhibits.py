"""The tables and figures that describe a minimum bias fit."""

import numpy as np
import pandas as pd

from glmrate.design.design import INTERCEPT, Design
from glmrate.design.relativities import table_of_terms
from glmrate.design.terms import join_levels
from glmrate.engine.classical.minimum_bias import POWERS
from glmrate.engine.families.base import Family
from glmrate.engine.families.power import Gaussian, NetPoisson, Poisson
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.models.base.relativities import term_rows
from glmrate.models.minimum_bias.cells import CellTotals
from glmrate.models.minimum_bias.checks import LINEAR_METHODS
from glmrate.models.minimum_bias.differentials import Differentials
from glmrate.models.minimum_bias.fit import Recipe, Tariff, base_cell


def scoring_family(recipe: Recipe, y: np.ndarray, negative: str) -> Family:
    """The family of the method's GLM, or the nearest that these rows allow."""
    method = recipe.method
    if recipe.structure != "multiplicative" and method in LINEAR_METHODS:
        return Gaussian()
    if negative == "allow":
        return NetPoisson()
    if isinstance(method, str):
        method = POWERS.get("gamma" if method == "lognormal" else method, POWERS["bailey"])
    power = 2 - method[2]
    if power >= 2 and y.min() <= 0:
        return Poisson()
    return get_family(Tweedie(power)) if power >= 1 else Gaussian()


def level_totals(totals: CellTotals, fitted: np.ndarray) -> list[np.ndarray]:
    """By term, the weight, actual and expected of each level."""
    amounts = totals.weight, totals.weight * totals.rate, totals.weight * fitted
    return [
        np.array([np.bincount(codes, amount, len(term.cells)) for amount in amounts])
        for term, codes in zip(totals.training.design.terms, totals.codes, strict=True)
    ]


def misfit(totals: CellTotals, fitted: np.ndarray) -> tuple[float, float]:
    """The mean absolute bias, and the chi-square if the fitted rates allow one."""
    gap = totals.rate - fitted
    chi_square = float(totals.weight @ (gap * (gap / fitted))) if fitted.min() > 0 else np.nan
    return float(np.average(np.abs(gap), weights=totals.weight)), chi_square


def history(design: Design, sweeps: np.ndarray) -> pd.DataFrame:
    names = [(t.name, join_levels(cell)) for t in design.terms for cell in t.cell_levels()]
    names += [(INTERCEPT, "")] * (sweeps.shape[1] - len(names))
    return pd.DataFrame(
        {
            "sweep": np.arange(len(sweeps)).repeat(len(names)),
            "factor": [factor for factor, _ in names] * len(sweeps),
            "level": pd.Series([level for _, level in names] * len(sweeps), dtype=object),
            "value": sweeps.ravel(),
        }
    )


def relativities(design: Design, tariff: Tariff, structure: str) -> pd.DataFrame:
    return table_of_terms(
        [term_rows(term) for term in design.terms],
        "amount" if structure == "additive" else "relativity",
        [term.name for term, adds in zip(design.terms, tariff.adds, strict=True) if adds],
        relativity=np.concatenate([[], *tariff.tables]),
        ci_low=np.nan,
        ci_high=np.nan,
    )


def balance(
    fitted: pd.DataFrame,
    design: Design,
    tariff: Tariff,
    totals: list[np.ndarray],
    current: Differentials | None,
) -> pd.DataFrame:
    one_way, now, tables = [np.zeros(0)], [np.zeros(0)], {} if current is None else current.tables
    with np.errstate(all="ignore"):
        for term, adds, (weight, actual, _) in zip(design.terms, tariff.adds, totals, strict=True):
            rebase, base = np.subtract if adds else np.divide, base_cell(term)
            one_way.append(rebase(actual / weight, actual[base] / weight[base]))
            given = tables.get(term.name, np.full(len(weight), np.nan))[: len(weight)]
            now.append(rebase(given, given[base]))
        _, actual, expected = np.hstack([np.zeros((3, 0)), *totals])
        columns = {name: fitted[name] for name in ("factor", "level", "exposure")}
        columns |= {"current": np.concatenate(now)} if tables else {}
        columns |= {"one_way": np.concatenate(one_way), "relativity": fitted["relativity"]}
        columns |= {"actual": actual, "expected": expected, "actual_to_expected": actual / expected}
    return pd.DataFrame(columns)
