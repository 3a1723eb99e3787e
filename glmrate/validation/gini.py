"""The Gini index of an ordered Lorenz curve, its standard error, and tests between scores.

The method is that of Frees, Meyers and Cummings (2011), "Summarizing Insurance Scores Using a
Gini Index", JASA 106. Ties are pooled, and a tied row stands at the midpoint of its pool.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate._distributed import Distributed, total
from glmrate._threads import blocks
from glmrate.data.dask_table import rows_together
from glmrate.data.inputs import ROUNDING, Inputs, named_scores
from glmrate.errors import DataError
from glmrate.validation.distributed import distributed_lorenz
from glmrate.validation.intervals import check_large_losses
from glmrate.validation.ranking import Ranking, rank

_NOISE = 1e-11  # what adding up in another order can leave of a Gini index of 0


@dataclass(frozen=True)
class GiniIndex:
    """A Gini index as a fraction, its standard error, and its Lorenz curve.

    `curve` has the columns ``exposure_share`` (or ``premium_share``) and ``loss_share``.
    """

    value: float
    std_error: float
    curve: pd.DataFrame = field(repr=False, compare=False)

    def __float__(self) -> float:
        return self.value

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval of `value`."""
        return _interval(self.value, self.std_error, confidence)


@dataclass(frozen=True)
class GiniTest:
    """The Gini index of a less that of b, with the two-sided p-value of no difference."""

    difference: float
    std_error: float
    p_value: float
    a: GiniIndex
    b: GiniIndex

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval of `difference`."""
        return _interval(self.difference, self.std_error, confidence)


@rows_together
def gini_index(
    y_true: Any, y_pred: Any, *, exposure: Any = None, premium: Any = None, normalize: bool = False
) -> GiniIndex:
    """Measure how well predictions sort good risks from bad.

    Parameters
    ----------
    y_true, y_pred : array-like
        The observed and the expected total of each row, exposure included.
    exposure : array-like or float, optional
        Ranks the rows by ``y_pred / exposure``: the usual Gini index. Use 1 for equal rows.
    premium : array-like, optional
        Ranks them by ``y_pred / premium``: the ordered Lorenz curve against today's rates.
        Exactly one of `exposure` and `premium` is required.
    normalize : bool
        Divide by the index of a ranking with hindsight. The curve is unchanged.

    Returns
    -------
    GiniIndex
        With ``value``, ``std_error``, ``curve`` and ``interval(confidence)``. The error assumes
        independent rows that the model was not fitted on.

    Examples
    --------
    >>> import glmrate as gr
    >>> claims, expected, years = [1, 1, 2, 1], [0.5, 1.5, 0.75, 2.25], [1, 3, 0.5, 1.5]
    >>> round(gr.gini_index(claims, expected, exposure=years).value, 6)
    0.266667
    """
    book = _Book.read(y_true, exposure, premium)
    lorenz = book.lorenz(y_pred, "y_pred")
    if not normalize:
        return lorenz.index(book.kind)
    best = _Lorenz.trace(book.losses, book.base, book.losses, ROUNDING)
    if best.value < _NOISE:
        raise DataError(
            f"Every row has the same ratio of y_true to {book.kind}, so no ranking is better "
            "than another and the Gini index cannot be normalised."
        )
    value = lorenz.value / best.value
    error = _std_error(lorenz.by_row() - value * best.by_row()) / best.value
    return GiniIndex(value, error, lorenz.curve(book.kind))


@rows_together
def gini_test(
    y_true: Any, a: Any, b: Any, *, exposure: Any = None, premium: Any = None
) -> GiniTest:
    """Test whether score `a` sorts risk better than score `b` on the same rows.

    The test is paired: both indices see the same losses, so their difference is known much
    better than either.

    Parameters
    ----------
    y_true, a, b : array-like
        The observed total of each row, and two models' expected totals.
    exposure, premium : array-like, optional
        Exactly one, as in `gini_index`.

    Returns
    -------
    GiniTest
        With ``difference`` (a less b), ``std_error``, the two-sided ``p_value``,
        ``interval(confidence)``, and the two indices ``a`` and ``b``.

    Examples
    --------
    >>> import glmrate as gr
    >>> test = gr.gini_test([0, 1, 0, 3], [1, 3, 2, 4], [2, 1, 3, 4], exposure=1)
    >>> test.a.value, test.b.value, test.difference
    (0.625, 0.375, 0.25)
    """
    book = _Book.read(y_true, exposure, premium)
    first, second = book.lorenz(a, "a"), book.lorenz(b, "b")
    difference, error = first.value - second.value, _std_error(first.by_row() - second.by_row())
    if abs(difference) < _NOISE:
        difference = 0.0
    p_value = _p_value(difference, error)
    return GiniTest(difference, error, p_value, first.index(book.kind), second.index(book.kind))


@rows_together
def gini_table(
    y_true: Any, scores: Any, *, exposure: Any = None, premium: Any = None
) -> pd.DataFrame:
    """Set each score against each other score as the premium.

    A large index says that a rival with `score` could pick off the risks that `base` overprices.
    The safest premium is the one whose largest index is smallest.

    Parameters
    ----------
    y_true : array-like
        The observed total of each row.
    scores : dict or table
        The expected totals of each model, by name. They must be positive.
    exposure, premium : array-like, optional
        Each one given is a further base, named "exposure" or "premium". Rows without exposure
        carry nothing, and their scores may be zero.

    Returns
    -------
    pandas.DataFrame
        Columns ``base``, ``score``, ``gini``, ``std_error`` and ``p_value`` (two-sided, of an
        index of 0). ``attrs["minimax"]`` names the safest score.

    Examples
    --------
    >>> import glmrate as gr
    >>> table = gr.gini_table([0, 1, 0, 3], {"flat": [1, 1, 1, 1], "new": [1, 3, 1, 9]})
    >>> table.pivot(index="base", columns="score", values="gini").round(3)
    score   flat    new
    base
    flat   0.000  0.625
    new   -0.143  0.000
    >>> table.attrs["minimax"]
    'new'
    """
    inputs = Inputs(takes_dask=True)
    losses = inputs.losses(y_true)
    bases = {} if exposure is None else {"exposure": inputs.exposure(exposure, losses)}
    live = bases["exposure"] > 0 if bases else np.ones_like(losses, dtype=bool)
    if premium is not None:
        bases["premium"] = inputs.positive(premium, "premium", live)
    totals = {
        name: inputs.positive(values, f"The score {name!r}", live)[live]
        for name, values in named_scores(scores).items()
    }
    if clash := bases.keys() & totals.keys():
        raise DataError(f"A score has the name of the argument {clash.pop()!r}. Rename the score.")
    check_large_losses(losses[live], next(iter(totals.values())))
    rows = []
    for base, amounts in ({name: base[live] for name, base in bases.items()} | totals).items():
        for name, score in totals.items():
            rounding = inputs.rounding(base, f"The score {base!r}", f"The score {name!r}")
            lorenz = _Lorenz.trace(losses[live], amounts, score, rounding)
            error = _std_error(lorenz.influence)
            rows.append((base, name, lorenz.value, error, _p_value(lorenz.value, error)))
    table = pd.DataFrame(rows, columns=["base", "score", "gini", "std_error", "p_value"])
    rivals = table[table["base"].isin(totals) & (table["base"] != table["score"])]
    worst = rivals.groupby("base", sort=False)["gini"].max()
    table.attrs["minimax"] = worst.idxmin() if len(worst) else next(iter(totals))
    return table


@dataclass(frozen=True)
class _Lorenz:
    ranking: Ranking | None  # distributed rows stay in their own order
    base_share: np.ndarray  # the curve's corners, from 0 to 1
    loss_share: np.ndarray
    value: float
    influence: np.ndarray  # each ranked row's part in the index's error

    @classmethod
    def trace(
        cls, losses: np.ndarray, base: np.ndarray, score: np.ndarray, rounding: float
    ) -> "_Lorenz":
        if isinstance(losses, Distributed):
            return cls(None, *distributed_lorenz(losses, base, score, rounding))
        ranking = rank(score / base, rounding)
        y, p = _ranked_shares(losses, ranking), _ranked_shares(base, ranking)
        a, b = _corners(p, ranking), _corners(y, ranking)
        # Twice the area between the diagonal and the curve, by the shoelace formula.
        value = sum(
            float((a[:-1][part] * b[1:][part] - a[1:][part] * b[:-1][part]).sum())
            for part in blocks(len(a) - 1)
        )
        done = -1
        for rows in blocks(len(y)):
            pool = done + np.cumsum(ranking.starts[rows])
            corners = slice(pool[0], pool[-1] + 2)
            done, pool = pool[-1], pool - pool[0]
            twice_a, twice_b = (c[corners][:-1] + c[corners][1:] for c in (a, b))
            y[rows] *= (twice_a - 1 - value)[pool]
            y[rows] += p[rows] * (1 - value - twice_b)[pool]
        return cls(ranking, a, b, value, y)

    def by_row(self) -> np.ndarray:
        return self.influence if self.ranking is None else self.ranking.unsort(self.influence)

    def curve(self, kind: str) -> pd.DataFrame:
        shares = {f"{kind}_share": self.base_share, "loss_share": self.loss_share}
        return pd.DataFrame(shares, copy=False)

    def index(self, kind: str) -> GiniIndex:
        return GiniIndex(self.value, _std_error(self.influence), self.curve(kind))


@dataclass(frozen=True)
class _Book:
    """The rows that have exposure or premium."""

    inputs: Inputs
    kind: str
    losses: np.ndarray
    base: np.ndarray
    live: np.ndarray | slice

    @classmethod
    def read(cls, y_true: Any, exposure: Any, premium: Any) -> "_Book":
        inputs = Inputs(takes_dask=True)
        losses = inputs.losses(y_true)
        kind, base = inputs.base(losses, exposure, premium)
        check_large_losses(losses, base)
        live = slice(None) if base.min() > 0 else base > 0
        return cls(inputs, kind, losses[live], base[live], live)

    def lorenz(self, score: Any, name: str) -> _Lorenz:
        totals = self.inputs.numbers(score, name)[self.live]
        return _Lorenz.trace(self.losses, self.base, totals, self.inputs.rounding(name, self.kind))


def _ranked_shares(amounts: np.ndarray, ranking: Ranking) -> np.ndarray:
    shares = amounts.take(ranking.order)
    shares /= shares.sum()
    return shares


def _corners(shares: np.ndarray, ranking: Ranking) -> np.ndarray:
    """The cumulative share before each pool, and 1 after the last."""
    running = np.empty(len(shares) + 1)
    running[0] = 0
    np.cumsum(shares, out=running[1:])
    corners = running[np.append(ranking.starts, True)]
    corners /= corners[-1]
    return corners


def _std_error(influence: np.ndarray) -> float:
    # The influences add up to 0, so they need no centring.
    n, squares = total(lambda own: (len(own), np.einsum("i,i", own, own)), influence)
    return math.sqrt(squares * n / (n - 1)) if n > 1 else math.nan


def _p_value(estimate: float, error: float) -> float:
    if abs(estimate) < _NOISE:
        return 1.0
    return math.erfc(abs(estimate) / error / math.sqrt(2)) if error else 0.0


def _interval(estimate: float, error: float, confidence: float) -> tuple[float, float]:
    margin = -NormalDist().inv_cdf(tail_probability(confidence)) * error
    return estimate - margin, estimate + margin
