"""The underwriting cycle, as a Markov chain of phases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmrate.data.arguments import frame, numbers
from glmrate.dfa.inputs import SHARE, adding_to_one, first_years, fraction, labels, phase_places
from glmrate.errors import DataError, first_few


class Cycle:
    """The market's phases: what each allows of rates, and does to claim frequency.

    Parameters
    ----------
    phases : table
        A row for each ``phase``. For exposure to grow by G, the market allows the rate change
        ``demand_slope`` × G + ``demand_intercept``. ``frequency_factor``, by default 1, multiplies
        the book's frequency. ``to_<phase>`` is the chance of that phase next year.
    start : str, optional
        The phase of the year just ended. By default each trial's is drawn from the long run.
    path : list of str, optional
        The phase of each year, in place of random ones. It needs no chances.

    Attributes
    ----------
    phases : DataFrame

    Examples
    --------
    >>> import glmrate as gr
    >>> cycle = gr.dfa.Cycle(gr.datasets.load_table("walling_dfa/toy_cycle"))
    >>> cycle.long_run().round(2).tolist()
    [0.26, 0.21, 0.35, 0.18]
    """

    def __init__(
        self, phases: Any, *, start: Any = None, path: Sequence[Any] | None = None
    ) -> None:
        given = frame(phases, "phases")
        index = labels(given, "phase", ["demand_slope", "demand_intercept"])
        factor = given.get("frequency_factor", 1)
        self.phases = pd.DataFrame(
            {
                "demand_slope": numbers(given["demand_slope"], "demand_slope"),
                "demand_intercept": fraction(given["demand_intercept"], "demand_intercept"),
                "frequency_factor": numbers(factor, "frequency_factor", above=0),
            },
            index,
        )
        if start is not None and path is not None:
            raise ValueError("Give start= or path=, not both: a path leaves nothing to draw.")
        self._start = None if start is None else int(phase_places(index, [start], "start")[0])
        self._path = None if path is None else phase_places(index, list(path), "path")
        moves = [f"to_{phase}" for phase in index]
        self._chances = None
        if path is None or set(moves) & set(given):
            labels(given, "phase", moves)
            rows = np.column_stack([fraction(given[move], move, SHARE) for move in moves])
            self._chances = np.array(
                [
                    adding_to_one(row, f"The chances of each move from {phase!r}")
                    for phase, row in zip(index, rows, strict=True)
                ]
            )

    def long_run(self) -> pd.Series:
        """The share of years that each phase has in the long run."""
        if self._chances is None:
            raise DataError("A cycle with a path and no chances has no long run.")
        n = len(self._chances)
        system = np.vstack([self._chances.T - np.eye(n), np.ones(n)])
        shares, _, rank, _ = np.linalg.lstsq(system, np.r_[np.zeros(n), 1], rcond=1e-10)
        if rank < n:
            raise DataError("Some phases never lead to the others, so say which is first: start=.")
        return pd.Series(np.maximum(shares, 0), self.phases.index, name="share")

    def __repr__(self) -> str:
        return f"Cycle of {first_few(self.phases.index, 10)}"

    def _draw(self, rng: np.random.Generator, n_trials: int, years: int) -> np.ndarray:
        """The place of each year's phase."""
        if self._path is not None or self._chances is None:
            return first_years(np.asarray(self._path), "The cycle's path", n_trials, years)
        draws, steps = rng.random((n_trials, years + 1)), self._chances.cumsum(axis=1)[:, :-1]
        places = np.full(draws.shape, self._start or 0)
        if self._start is None:
            places[:, 0] = (draws[:, :1] >= self.long_run().to_numpy().cumsum()[:-1]).sum(axis=1)
        for year in range(1, years + 1):
            places[:, year] = (draws[:, year, None] >= steps[places[:, year - 1]]).sum(axis=1)
        return places[:, 1:]
