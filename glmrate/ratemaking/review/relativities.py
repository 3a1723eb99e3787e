"""The relativities exhibit of a rate review (Graves and Castillo 1990)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmrate._display import show
from glmrate.data.arguments import number, numbers
from glmrate.data.expressions import Expression
from glmrate.data.roles import read_amounts
from glmrate.data.table import Table, as_table
from glmrate.design.build import learn_design
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Terms
from glmrate.design.formula.specs import FactorSpec
from glmrate.design.lookups import by_factor, by_level, level_numbers
from glmrate.errors import DataError, check_choice, first_few, warn
from glmrate.ratemaking.credibility.standards import buhlmann_credibility, square_root_credibility
from glmrate.ratemaking.review.blending import BLENDS
from glmrate.ratemaking.review.capping import Review, Stages, Subject


@dataclass(frozen=True)
class RelativityExhibit:
    """What `relativity_exhibit` found.

    Attributes
    ----------
    table : DataFrame
        A row for each `factor` and `level`: its `premium`, its `claims` if given, its
        `one_way` relativity, then the stages `raw`, `credibility`, `weighted` and `balanced`.
        `change` is `balanced` × (1 + overall change) − 1. `indicated` is `current` ×
        `balanced` ÷ the base level's `balanced`, and `limited` marks a level at its limit.
    cells : DataFrame
        The factors and `premium` of each row that has premium, the product of its balanced
        relativities as `relativity`, its `change`, and that change with the off-balance
        applied, as `corrected_change`.
    off_balance : float
        Total premium ÷ the total of premium × `relativity`.
    loss_ratio : float
        The overall loss ratio, to which the relativities refer.

    Examples
    --------
    >>> import glmrate as gr
    >>> cells = {"zone": ["A", "B"], "premium": [300, 100], "loss_ratio": [0.5, 0.9]}
    >>> exhibit = gr.ratemaking.relativity_exhibit(cells, ["zone"], k=100, claims="premium")
    >>> exhibit.loss_ratio
    0.6
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    off_balance: float
    loss_ratio: float

    def __repr__(self) -> str:
        return f"{self._heading()}\n{show(self.table, index=False)}"

    def _repr_html_(self) -> str:
        table = self.table.round(4).to_html(index=False, na_rep="")
        return f"<p>{self._heading()}</p>{table}"

    def _heading(self) -> str:
        return f"Overall loss ratio {self.loss_ratio:.4g}, off-balance {self.off_balance:.4f}"


def relativity_exhibit(
    cells: Any,
    factors: str | Sequence[str],
    *,
    loss_ratio: str = "loss_ratio",
    premium: str = "premium",
    claims: str | None = None,
    standard: float | None = None,
    k: float | None = None,
    credibility: Mapping[str, Any] | None = None,
    method: str = "bailey",
    blend: str = "power",
    center: bool = False,
    balance_on: str | None = None,
    overall_loss_ratio: float | None = None,
    overall_change: float = 0.0,
    current: Mapping[str, Any] | None = None,
    limits: Mapping[str, Any] | None = None,
    base_levels: Mapping[str, Any] | None = None,
    decimals: int | None = None,
) -> RelativityExhibit:
    """Bailey relativities from loss ratios, weighted by credibility, balanced and limited.

    Premium is at current rates, so the relativities are changes to the current factors.

    Parameters
    ----------
    cells : table
        A row for each cell, or several. Empty cells may be left out.
    factors : str or list of str
        The columns to find relativities for, in the order in which they are swept.
    loss_ratio, premium : str
        Columns. Premium weights the fit, and may cover fewer years than the loss ratio.
    claims : str, optional
        The column whose total for a level, n, earns it credibility: claims, or any volume.
    standard, k : float, optional
        Give one. Z is min(1, √(n / standard)), or n / (n + k).
    credibility : dict, optional
        Z by factor and level, for factors that are not to follow that rule.
    method : {"bailey", "one_way"}
    blend : {"power", "linear"}
        R^Z, or Z × R + (1 − Z).
    center : bool, default False
        Bailey's method fixes only the products, but the blend depends on each factor's scale.
        By default it is what sweeps from a start of 1 leave, as in a spreadsheet. True scales
        each factor to a premium-weighted mean of 1, so that their order does not matter.
    balance_on : str, optional
        The column to balance on, if not the premium.
    overall_loss_ratio : float, optional
        By default the premium-weighted mean.
    overall_change : float, default 0
        The change in rate level, as a fraction.
    current : dict, optional
        Current factors, as in ``{"policy_type": {"mono": 1, "office": 0.9}}``. By default 1.
    limits : dict, optional
        (floor, cap) on the indicated factors, by factor or by factor and level. Either may be
        None. A level that breaks its limit is tied to the base level at that limit, the rest
        are refitted, and so on until none is broken. The base level itself never moves.
    base_levels : dict, optional
        By factor. By default the level with most premium.
    decimals : int, optional
        Round each stage before the next uses it. By default nothing is rounded.

    Returns
    -------
    RelativityExhibit

    Examples
    --------
    >>> import glmrate as gr
    >>> cells = gr.datasets.load_table("graves_castillo_relativities/three_way_small")
    >>> exhibit = gr.ratemaking.relativity_exhibit(
    ...     cells, ["policy_type", "class_group", "territory"], claims="claims", standard=3000
    ... )
    >>> exhibit.table[["level", "raw", "credibility", "weighted", "balanced"]].head(3).round(3)
        level    raw  credibility  weighted  balanced
    0    mono  1.017        1.000     1.017     1.014
    1  office  1.489        0.224     1.093     1.089
    2  retail  0.804        0.400     0.916     0.913
    """
    check_choice("method", method, ["bailey", "one_way"])
    check_choice("blend", blend, BLENDS)
    level = 1 + number(overall_change, "overall_change (a fraction)", above=-1)
    table = as_table(cells)
    weight = read_amounts(table, premium, "premium")
    live = table.take(rows := np.flatnonzero(weight))
    weight, ratio = weight[rows], read_amounts(live, loss_ratio, "loss_ratio")
    if not ratio.any():
        raise DataError("No row has both premium and losses, so there is nothing to compare.")
    if overall_loss_ratio is None:
        overall_loss_ratio = weight @ ratio / weight.sum()
    overall = number(overall_loss_ratio, "overall_loss_ratio", above=0)

    design, _ = learn_design(_terms(factors), live, weight, base_levels=base_levels)
    found = [term.factors[0] for term in design.terms]
    # A cell without premium this year still brings its earlier claims to its levels.
    codes = [factor.encode(table, allow_missing=False)[0].astype(np.intp) for factor in found]
    given_z, given_current = (
        by_factor(found, credibility, "credibility"),
        by_factor(found, current, "current"),
    )
    given_limits = by_factor(found, limits, "limits")
    subjects = []
    for factor, code in zip(found, codes, strict=True):
        _warn_left_out(factor, code, table)
        volume = (
            None if claims is None else _totals(factor, code, read_amounts(table, claims, "claims"))
        )
        size = _totals(factor, code, read_amounts(table, balance_on or premium, "balance_on"))
        z = _credibility(factor, given_z.get(factor.name), volume, standard, k)
        now = _current(factor, given_current.get(factor.name))
        bounds = _limits(factor, given_limits.get(factor.name))
        subjects.append(Subject(factor, code[rows], volume, z, size, now, *bounds))
    review = Review(subjects, ratio / overall, weight, method, blend, center, decimals)
    stages = review.run()

    product = np.prod([s.balanced[x.codes] for x, s in zip(subjects, stages, strict=True)], axis=0)
    off_balance = float(weight.sum() / (weight @ product))
    by_cell = {x.factor.name: pd.Series(x.factor.levels).to_numpy()[x.codes] for x in subjects}
    by_cell |= {"premium": weight, "relativity": product, "change": product * level - 1}
    by_cell["corrected_change"] = product * level * off_balance - 1
    return RelativityExhibit(
        pd.concat(
            [_rows(review, x, s, level) for x, s in zip(subjects, stages, strict=True)],
            ignore_index=True,
        ),
        pd.DataFrame(by_cell, index=rows if table.index is None else table.index[rows]),
        off_balance,
        overall,
    )


def _terms(factors: str | Sequence[str]) -> Terms:
    names = [factors] if isinstance(factors, str) else list(factors)
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"factors must name one or more columns, each once, not {factors!r}.")
    if clash := sorted({"premium", "relativity", "change", "corrected_change"} & set(names)):
        raise DataError(f"The exhibit has a column {clash[0]!r} of its own. Rename that factor.")
    return Terms(True, [(FactorSpec(name, Expression.of_column(name)),) for name in names], [], [])


def _totals(factor: Factor, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values, len(factor.levels) + 1)[:-1]


def _warn_left_out(factor: Factor, codes: np.ndarray, table: Table) -> None:
    if (codes == len(factor.levels)).any():
        levels = factor.encode(table, allow_missing=False)[1]
        warn(
            f"{factor.name!r} has no premium in {first_few(levels)}, which the exhibit leaves out."
        )


def _credibility(
    factor: Factor, given: Any, volume: np.ndarray | None, standard: float | None, k: float | None
) -> np.ndarray:
    if given is not None:
        z = level_numbers(factor, given, "credibility")
        return numbers(z, f"The credibility of {factor.name!r}", at_least=0, at_most=1)
    if volume is None or (standard is None) == (k is None):
        raise ValueError(
            f"Say how credible the levels of {factor.name!r} are: name a column in claims= and "
            "give either standard= (square-root rule) or k= (n / (n + k)), or list credibility=."
        )
    if standard is None:
        return buhlmann_credibility(volume, number(k, "k", at_least=0, infinite=True))
    return square_root_credibility(volume, standard)


def _current(factor: Factor, given: Any) -> np.ndarray:
    if given is None:
        return np.ones(len(factor.levels))
    values = level_numbers(factor, given, "current")
    return numbers(values, f"The current factors of {factor.name!r}", above=0)


def _limits(factor: Factor, given: Any) -> tuple[np.ndarray, np.ndarray]:
    floor, cap = np.zeros(len(factor.levels)), np.full(len(factor.levels), np.inf)
    pairs: dict[Any, Any] = {} if given is None else {...: given}
    if isinstance(given, Mapping):
        pairs = by_level(factor, given, "limits")
    for place, pair in pairs.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"The limits of {factor.name!r} must be (floor, cap), not {pair!r}.")
        low = 0 if pair[0] is None else number(pair[0], "A floor (a factor)", at_least=0)
        high = np.inf if pair[1] is None else pair[1]
        floor[place] = low
        cap[place] = number(high, "A cap (a factor)", above=0, at_least=low, infinite=True)
    return floor, cap


def _rows(review: Review, subject: Subject, stages: Stages, level: float) -> pd.DataFrame:
    factor = subject.factor
    columns = {
        "factor": factor.name,
        "level": pd.Series(factor.levels, dtype=object),
        "premium": factor.exposure,
        "claims": subject.volume,
        "one_way": np.bincount(subject.codes, review.weight * review.relative) / factor.exposure,
        "raw": stages.raw,
        "credibility": np.where(stages.limited, np.nan, stages.credibility),
        "weighted": stages.weighted,
        "balanced": stages.balanced,
        "change": stages.balanced * level - 1,
        "current": subject.current,
        "indicated": stages.indicated,
        "limited": stages.limited,
    }
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})
