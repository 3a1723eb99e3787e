"""A split plan's credibilities, from how well each part of one period foretold the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from glmrate._checks import whole_number
from glmrate._display import show
from glmrate.data.arguments import frame, number_column, refuse
from glmrate.errors import DataError, check_choice, warn
from glmrate.ratemaking.experience.credibilities import CredibilityCurves
from glmrate.ratemaking.experience.split_plan import SplitPlan, amounts_in, expected_losses
from glmrate.validation.experience_rating import bias_slope_by_size, efficiency, quintile_test

THETAS = np.arange(501) / 100
_MOST_ROUNDS = 10


class SplitPlanFit(SplitPlan):
    """The plan that `fit_split_plan` finds, with the evidence for it.

    Attributes
    ----------
    groups : DataFrame
        By size group, largest first: ``risks``, their median ``expected`` and ``d_ratio``, the
        chosen ``theta`` with its ``zp``, ``ze`` and ``overall`` credibility, and the curves'
        ``fitted_zp`` and ``fitted_ze``. The ridge leaves blank a group with no admissible θ.
    trace : DataFrame
        The ridge trace: ``zp`` and ``ze`` by ``group`` and ``theta``.
    curves : DataFrame
        The ``location``, ``scale`` and ``shift`` of the primary and the excess curve.
    quintiles : DataFrame
        ``gr.quintile_test`` of the mods, on the risks that were fitted.
    efficiency : float
        ``gr.efficiency`` of the same, weighted by expected losses.
    rule : str
        The rule that gave the first credibilities.
    rounds : int
        How many adjustments by the bias test were kept.

    Examples
    --------
    >>> import glmrate as gr
    >>> issubclass(gr.ratemaking.SplitPlanFit, gr.ratemaking.SplitPlan)
    True
    """

    groups: pd.DataFrame
    trace: pd.DataFrame
    curves: pd.DataFrame
    quintiles: pd.DataFrame
    efficiency: float
    rule: str
    rounds: int

    def __repr__(self) -> str:
        tests = show(self.quintiles[["bin", "mod", "manual_ratio", "standard_ratio"]], index=False)
        return f"Split plan, of efficiency {self.efficiency:.4f}\n{show(self.groups)}\n\n{tests}"


def fit_split_plan(
    risks: Any,
    *,
    next_actual: str = "next_actual",
    next_expected: str = "next_expected",
    group_size: int = 5000,
    run: int = 50,
    rule: str = "auto",
    shift: bool = True,
    adjust: bool = False,
    **options: Any,
) -> SplitPlanFit:
    """Fit Zp and Ze by regression in groups of like size, and smooth them (Brooks, 1999).

    Parameters
    ----------
    risks : table
        A row for each risk, with ``expected``, ``expected_primary``, ``actual_primary`` and
        ``actual_excess``, as `SplitPlan.mods` gives them.
    next_actual, next_expected : str
        Its columns of losses in a later period, and of those expected before any mod.
    group_size : int, default 5000
        Risks in a size group. What is left over joins the last, unless it is half a group.
    run : int, default 50
        Risks of like experience that are added up into one point of the regression.
    rule : {"auto", "ridge", "bounded"}, default "auto"
        ``"ridge"`` is the paper's: of the θ that keep Zp and Ze between 0 and 1, take the one
        with the largest Ze. That overstates Ze where large claims are mostly chance.
        ``"bounded"`` is least squares within those bounds. ``"auto"`` keeps the more efficient.
    shift : bool, default True
        False keeps Ze above 0 for the smallest risks.
    adjust : bool, default False
        Move each group's credibility as ``gr.bias_slope_by_size`` says, while efficiency rises.
    **options
        The split and the caps that made the actual losses, as in `SplitPlan`.

    Returns
    -------
    SplitPlanFit

    Examples
    --------
    >>> import numpy as np
    >>> import glmrate as gr
    >>> rng = np.random.default_rng(0)
    >>> claims = np.repeat([1, 4, 16], 5000)  # expected; each is 100 primary, and 300 excess
    >>> true = claims * rng.gamma(4, 1 / 4, 15_000)
    >>> seen = rng.poisson(true)
    >>> risks = {
    ...     "expected": 400 * claims, "expected_primary": 100 * claims,
    ...     "actual_primary": 100 * seen, "actual_excess": rng.gamma(seen / 9, 2700),
    ...     "next_expected": 400 * claims, "next_actual": 400 * rng.poisson(true),
    ... }
    >>> fit = gr.ratemaking.fit_split_plan(risks, split=100, shift=False)
    >>> bool(fit.groups["fitted_zp"].is_monotonic_decreasing and fit.efficiency > 0)
    True
    """
    check_choice("rule", rule, ["auto", "ridge", "bounded"])
    plan = SplitPlanFit(0, 0, **options)
    rows = _read(frame(risks, "risks"), next_actual, next_expected)
    group_size, run = whole_number("group_size", group_size), whole_number("run", run)
    n_groups = int(len(rows) / group_size + 0.5)
    if n_groups < 3 or group_size < 10 * run:
        raise DataError(
            f"The curves need 3 size groups of 10 runs each, but {len(rows):,} risks in groups of "
            f"{group_size:,} and runs of {run:,} give fewer. Lower group_size and run."
        )
    by_size = rows.groupby(np.minimum(np.arange(len(rows)) // group_size, n_groups - 1) + 1)
    groups = pd.DataFrame({"risks": by_size.size(), "expected": by_size["expected"].median()})
    groups["d_ratio"] = by_size["expected_primary"].sum() / by_size["expected"].sum()
    records = [_runs(group, run) for _, group in by_size]
    traces = np.array([_trace(x, y) for x, y in records])
    overall = np.einsum("gtk,kg->gt", traces, [groups["d_ratio"], 1 - groups["d_ratio"]])

    points = {"ridge": _chosen(traces, -traces[..., 1])}
    points["bounded"] = np.array([_bounded(x, y) for x, y in records])
    rules = points if rule == "auto" else [rule]
    first = {name: _round(rows, groups, points[name], shift) for name in rules}
    plan.rule = max(first, key=lambda name: first[name].efficiency)
    best, plan.rounds = first[plan.rule], 0
    while adjust and plan.rounds < _MOST_ROUNDS:
        tested = best.rated
        slopes = bias_slope_by_size(tested["later"], tested["mod"], premium=tested["due"])
        intercept, slope = slopes.attrs["line"]
        ranks = groups["risks"].cumsum() - groups["risks"] / 2
        now = best.groups.eval("d_ratio * fitted_zp + (1 - d_ratio) * fitted_ze")
        aim = (now * (1 + intercept + slope * ranks)).to_numpy()
        tried = _round(rows, groups, _chosen(traces, np.abs(overall - aim[:, None])), shift)
        if tried.efficiency <= best.efficiency:
            break
        best, plan.rounds = tried, plan.rounds + 1

    plan._credibilities, plan.efficiency = best.curves, best.efficiency
    plan.groups, rated = best.groups.rename_axis("group"), best.rated
    plan.quintiles = quintile_test(rated["later"], rated["mod"], premium=rated["due"])
    labels = pd.MultiIndex.from_product([groups.index, THETAS], names=["group", "theta"])
    plan.trace = pd.DataFrame(traces.reshape(-1, 2), labels, ["zp", "ze"]).reset_index()
    curves = {"primary": best.curves.primary, "excess": best.curves.excess}
    plan.curves = pd.DataFrame(curves, ["location", "scale", "shift"]).T
    if tiny := int((rows["expected"] < best.curves.smallest).sum()):
        warn(
            f"The fitted Ze is negative below expected losses of {best.curves.smallest:,.0f}, so "
            f"the plan will refuse {tiny:,} of these risks. To rate them, pass shift=False."
        )
    if best.efficiency <= 0:
        warn("These mods foretell the next period no better than a mod of 1 for every risk does.")
    return plan


def ridge_trace(correlation: float, sd: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Zp and Ze at each of `THETAS`, from the least squares slopes."""
    r = np.array([[1, correlation], [correlation, 1]])
    return np.linalg.pinv(r + THETAS[:, None, None] * np.eye(2)) @ (r @ (sd * slopes)) / sd


def choose(traces: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The place of each group's cheapest θ that keeps Zp and Ze in [0, 1], or -1."""
    admissible = ((traces >= 0) & (traces <= 1)).all(axis=-1)
    return np.where(admissible.any(axis=-1), np.where(admissible, cost, np.inf).argmin(axis=-1), -1)


@dataclass(frozen=True)
class _Round:
    groups: pd.DataFrame
    curves: CredibilityCurves
    rated: pd.DataFrame
    efficiency: float


def _chosen(traces: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Each group's θ, Zp and Ze."""
    places = choose(traces, cost)
    points = np.column_stack([THETAS[places], traces[np.arange(len(places)), places]])
    return np.where(places[:, None] >= 0, points, np.nan)


def _round(rows: pd.DataFrame, groups: pd.DataFrame, points: np.ndarray, shift: bool) -> _Round:
    theta, zp, ze = points.T
    found, sizes = ~np.isnan(zp), groups["expected"].to_numpy()
    if len(set(sizes[found])) < 3:
        raise DataError(
            "Fewer than 3 groups of different sizes have credibilities between 0 and 1. The risks "
            "are too few, or too alike, or their losses do not foretell the next period's."
        )
    curves = CredibilityCurves.through(sizes[found], zp[found], ze[found], shift)

    def floored(expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return curves.at(np.maximum(expected, curves.smallest))

    groups = groups.assign(theta=theta, zp=zp, ze=ze)
    groups["overall"] = groups.eval("d_ratio * zp + (1 - d_ratio) * ze")
    groups["fitted_zp"], groups["fitted_ze"] = floored(sizes)
    zp, ze = floored(rows["expected"].to_numpy())
    rated = rows.assign(mod=1 + (zp * rows["primary"] + ze * rows["excess"]) / rows["expected"])
    score = efficiency(rated["later"], rated["mod"], expected=rated["due"], weights=rated["due"])
    return _Round(groups, curves, rated, score)


def _read(risks: pd.DataFrame, next_actual: str, next_expected: str) -> pd.DataFrame:
    """By falling size. `primary` and `excess` are actual less expected."""
    total, primary = expected_losses(risks)
    refuse(total == 0, total, "Column 'expected' must be above 0")
    rows = {
        "expected": total,
        "expected_primary": primary,
        "primary": amounts_in(risks, "actual_primary", "risks") - primary,
        "excess": amounts_in(risks, "actual_excess", "risks") - (total - primary),
        "later": number_column(risks, next_actual, "next_actual", at_least=0),
        "due": number_column(risks, next_expected, "next_expected", above=0),
    }
    return pd.DataFrame(rows).iloc[np.argsort(-total, kind="stable")].reset_index(drop=True)


def _runs(group: pd.DataFrame, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The regression's points: both parts' experience, centred, and the next period's."""
    # Rounded, so that all claim-free risks tie and stay in order of size.
    experience = ((group["primary"] + group["excess"]) / group["expected"]).round(12)
    group = group.iloc[np.argsort(experience.to_numpy(), kind="stable")]
    runs = group.groupby(np.minimum(np.arange(len(group)) // run, len(group) // run - 1)).sum()
    x = runs[["primary", "excess"]].to_numpy() / runs[["expected"]].to_numpy()
    return x - x.mean(axis=0), (runs["later"] / runs["due"]).to_numpy()


def _trace(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    sd = x.std(axis=0)
    if sd.min() < 1e-12:
        return np.full((len(THETAS), 2), np.nan)
    return ridge_trace(np.corrcoef(x.T)[0, 1], sd, np.linalg.lstsq(x, y, rcond=None)[0])


def _bounded(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """No θ, then Zp and Ze. An excess part that never varies gets no credibility."""
    varies = x.std(axis=0) > 1e-12
    z = lsq_linear(x * varies, y - y.mean(), bounds=(0, 1), method="bvls").x
    return np.r_[np.nan, np.clip(z, 0, 1) * varies]
