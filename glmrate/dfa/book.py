"""The book in the year just ended, by segment: from a table or from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import refuse_rows
from glmrate._display import show
from glmrate.data.arguments import beside, column, frame, number, numbers
from glmrate.data.view import View
from glmrate.dfa.inputs import labels
from glmrate.engine.families.observations import Observations
from glmrate.errors import DataError, warn

_AMOUNTS = ["exposure", "rate", "frequency", "severity", "severity_cv"]


class Book:
    """What is insured, at the rates and costs of the year just ended.

    Parameters
    ----------
    segments : table
        A row for each ``segment``, with its ``exposure``, premium ``rate`` and claim
        ``frequency`` for each unit of that, mean ``severity``, and ``severity_cv``, the
        coefficient of variation of a claim. A `Strategy` with a retention needs the segments
        ``"new"`` and ``"renewal"``.

    Attributes
    ----------
    segments : DataFrame

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.dfa.Book(gr.datasets.load_table("walling_dfa/toy_book"))
    >>> round(book.loss_ratio, 3)
    0.654
    """

    def __init__(self, segments: Any) -> None:
        given = frame(segments, "segments")
        index = labels(given, "segment", _AMOUNTS)
        # A book with no rates at all is one of costs alone, which `project` refuses.
        unpriced = ["rate"] * bool(given["rate"].isna().all())
        values = {
            name: np.nan if name in unpriced else numbers(given[name], name, at_least=0)
            for name in _AMOUNTS
        }
        self.segments = pd.DataFrame(values, index)
        if not self.segments["exposure"].any() or self.segments.eval("exposure * rate").max() == 0:
            raise DataError("The book has no exposure or no premium.")

    @staticmethod
    def from_model(
        model: Any,
        X: Any,
        *,
        premium: Any = None,
        loss_ratio: float | None = None,
        by: str | None = None,
        severity_cv: float | None = None,
    ) -> "Book":
        """The book that a frequency-severity model expects of a year's policies.

        Parameters
        ----------
        model : FrequencySeverity
            Fitted; or a pipeline that ends in one.
        X : table
            The policies, with a year's exposure in all.
        premium : str, array-like, plan or model, optional
            Each row's premium: a column, the amounts, or what predicts them.
        loss_ratio : float, optional
            In place of `premium`, price every row to this. `project` needs one of the two.
        by : str, optional
            The column of segments.
        severity_cv : float, optional
            By default, from the variance that the severity model saw, and the spread of its means.

        Examples
        --------
        >>> import glmrate as gr
        >>> policies = {"years": [1, 1, 1, 1], "claims": [1, 0, 1, 0], "loss": [100, 0, 300, 0]}
        >>> model = gr.FrequencySeverity(
        ...     gr.PoissonGLM("1", exposure="years"), severity=gr.GammaGLM("loss ~ 1"),
        ...     claims="claims",
        ... ).fit(policies)
        >>> gr.dfa.Book.from_model(model, policies, loss_ratio=0.8).segments.round(3)
                 exposure   rate  frequency  severity  severity_cv
        segment
        all           4.0  125.0        0.5     200.0        0.707
        """
        from glmrate.models.composite.frequency_severity.model import FrequencySeverity
        from glmrate.models.evaluation.wrappers import unwrap

        rows = frame(X, "X")
        model, reached = unwrap(model, rows) or (model, rows)
        if not isinstance(model, FrequencySeverity):
            raise DataError(
                f"A book needs claim counts and sizes, which a {type(model).__name__} lacks. Fit a "
                "gr.FrequencySeverity, or give Book a table of segments."
            )
        loss, size = model.predict(reached), model.predict_severity(reached)
        exposure, claims = model._roles.exposure, loss / size
        parts = {"exposure": 1.0, "claims": claims, "loss": loss}
        if exposure is not None:
            parts["exposure"] = numbers(column(frame(reached, "X"), exposure, "exposure"), exposure)
        parts["premium"] = _premium(rows, loss, premium, loss_ratio)
        if severity_cv is None:
            parts["squares"] = loss * size * (1 + _squared_cv(model, reached))
        segment = pd.Series("all", rows.index) if by is None else column(rows, by, "by")
        refuse_rows(segment.isna().to_numpy(), f"Column {by!r} is missing")
        sums = pd.DataFrame(parts).groupby(segment.to_numpy()).sum(min_count=1)
        sums = sums[sums["exposure"] > 0].rename_axis("segment")
        sums["rate"], sums["frequency"] = (
            sums[n] / sums["exposure"] for n in ("premium", "claims")
        )
        sums["severity"] = sums["loss"] / sums["claims"]
        if severity_cv is None:
            spread = sums["squares"] / sums["claims"] / sums["severity"] ** 2 - 1
            severity_cv = spread.clip(lower=0) ** 0.5
        return Book(sums.assign(severity_cv=severity_cv))

    @property
    def loss_ratio(self) -> float:
        """Expected losses over premium."""
        losses = self.segments.eval("exposure * frequency * severity").to_numpy().sum()
        return float(losses / self.segments.eval("exposure * rate").to_numpy().sum())

    def __repr__(self) -> str:
        return show(self.segments)


def _premium(rows: pd.DataFrame, loss: np.ndarray, premium: Any, loss_ratio: Any) -> Any:
    if premium is not None and loss_ratio is not None:
        raise ValueError("Give premium= or loss_ratio=, not both.")
    if loss_ratio is not None:
        return loss / number(loss_ratio, "loss_ratio (a fraction)", above=0, below=5)
    if isinstance(premium, str):
        premium = column(rows, premium, "premium")
    elif hasattr(premium, "predict"):
        premium = premium.predict(rows)
    each_row = pd.Series(loss, rows.index)
    return np.nan if premium is None else beside(premium, "premium", each_row, "X", at_least=0)


def _squared_cv(model: Any, X: Any) -> np.ndarray:
    """Of one claim of each row, at the variance that the severity model saw."""
    severity = model._severity
    dispersion = severity.model._dispersion_to_draw() if severity.is_ours else np.nan
    if not dispersion >= 0:
        raise DataError(
            f"{severity.describe()} does not say how much claims vary. Give severity_cv=."
        )
    if model.load_ > 1:
        warn(
            "The severity was fitted to capped losses, so the book's claims vary too little, and "
            "ruin will look rarer than it is. Give the severity_cv= of uncapped claims."
        )
    table = View.of(model._table(X))
    family, mean = severity.model._family, severity.rate(table)
    if (precision := severity.model._precision(severity.reach(table))) is not None:
        dispersion = dispersion / precision
    if family.fits_logs:  # its dispersion is the variance of the logarithm
        return np.full(len(mean), np.expm1(dispersion))
    return dispersion * family.variance(Observations(mean, np.ones(len(mean))), mean) / mean**2
