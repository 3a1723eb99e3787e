"""A book's random total, drawn in bounded memory.

Most policies have no claim in most trials, so the work goes with the claims and not the rows:
a row's Poisson claims over many trials are one Poisson count, dealt to the trials at random.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmrate._threads import blocks, ordered_map
from glmrate.engine.families import sampling
from glmrate.engine.families.base import Family

_TRIALS = 1024  # drawn together, from one stream of random numbers
_CELLS = 1 << 17  # random numbers held at once
_RARE = 0.4  # below this many claims a trial, dealing claims beats visiting every trial

# Claims as (trial, row, how many). A pair of trial and row may come more than once.
Claims = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


class Outcome:
    """What a model supplies to `simulate`."""

    @property
    def expected(self) -> float:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        """The book's total in each trial. It may be called from several threads at once."""
        raise NotImplementedError

    def uncertain(self, variance: float) -> "Outcome":
        """The same, when the expected total is itself an estimate with this variance."""
        return Uncertain(self, variance)


def run_trials(
    outcome: Outcome, n_trials: int, rng: np.random.Generator, threads: int = 1
) -> np.ndarray:
    """The totals, which do not depend on the number of threads."""
    sizes = [block.stop - block.start for block in blocks(n_trials, _TRIALS)]
    jobs = list(
        zip(np.random.default_rng(rng.integers(2**63)).spawn(len(sizes)), sizes, strict=True)
    )
    return np.concatenate(list(ordered_map(lambda job: outcome.draw(*job), jobs, threads)))


@dataclass(frozen=True)
class Counts(Outcome):
    """Independent Poisson or negative binomial rows, of variance mean × (1 + excess)."""

    mean: np.ndarray
    excess: np.ndarray
    risk: float = 0.0  # the variance of a factor on all the means, drawn afresh in each trial

    @property
    def expected(self) -> float:
        return float(self.mean.sum())

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        return _by_trial(((t, k) for t, _, k in self._pooled.claims(rng, n_trials)), n_trials)

    def uncertain(self, variance: float) -> "Counts":
        return replace(self, risk=_relative(variance, self.expected))

    def claims(self, rng: np.random.Generator, n_trials: int) -> Claims:
        factors = _factors(rng, self.risk, n_trials) if self.risk else None
        # A negative binomial is a Poisson number of clusters, whose sizes are logarithmic.
        mixed, excess = self.excess.any(), np.maximum(self.excess, 1e-12)
        clusters = self.mean * np.log1p(excess) / excess if mixed else self.mean
        chance = excess / (1 + excess)
        for trial, row in _deal(rng, np.where(clusters < _RARE, clusters, 0), n_trials, factors):
            yield trial, row, rng.logseries(chance[row]) if mixed else np.ones(len(row), int)
        for trial, row in _visit(np.flatnonzero(clusters >= _RARE), n_trials):
            mean = self.mean[row] if factors is None else self.mean[row] * factors[trial]
            yield _occurred(trial, row, sampling.draw_counts(rng, mean, self.excess[row]))

    @cached_property
    def _pooled(self) -> "Counts":
        excess, mean = _pool(self.excess, self.mean)
        return Counts(mean, excess, self.risk)


@dataclass(frozen=True)
class Successes(Outcome):
    """Independent binomial rows."""

    chance: np.ndarray
    trials: np.ndarray  # whole numbers
    dispersion: float = 1.0
    risk: float = 0.0  # as for counts

    @property
    def mean(self) -> np.ndarray:
        return self.chance * self.trials

    @property
    def expected(self) -> float:
        return float(self.chance @ self.trials)

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        return _by_trial(((t, k) for t, _, k in self._pooled.claims(rng, n_trials)), n_trials)

    def uncertain(self, variance: float) -> "Successes":
        return replace(self, risk=_relative(variance, self.expected))

    def claims(self, rng: np.random.Generator, n_trials: int) -> Claims:
        share = self.expected / max(self.trials.sum(), 1)
        factors = self._factors(rng, share, n_trials)
        most = factors.max()
        # A factor must not take a chance above 1. If it could, it acts on the chance of failure.
        is_near_one = most > 1 and most * self.chance.max(initial=0) > 1
        rare = (self.trials == 1) & (most * self.chance < _RARE) & ~is_near_one
        # A success is a Poisson count above zero, so a row dealt twice to a trial counts once.
        for trial, row in _deal(rng, -np.log1p(-most * self.chance * rare), n_trials):
            cells = np.sort(row * n_trials + trial)
            row, trial = np.divmod(cells[np.diff(cells, prepend=-1) > 0], n_trials)
            kept = rng.random(len(row)) * most < factors[trial] if self.risk else slice(None)
            yield trial[kept], row[kept], np.ones(len(row), int)[kept]
        for trial, row in _visit(np.flatnonzero(~rare & (self.trials > 0)), n_trials):
            chance = self.chance[row] * factors[trial]
            if is_near_one:
                fails = (1 - self.chance[row]) * (1 - share * factors[trial]) / (1 - share)
                chance = np.clip(np.where(factors[trial] > 1, 1 - fails, chance), 0, 1)
            hits = sampling.draw_successes(rng, chance, self.trials[row], self.dispersion)
            yield _occurred(trial, row, hits)

    def _factors(self, rng: np.random.Generator, share: float, n_trials: int) -> np.ndarray:
        """The book's `share` of successes is a beta, which keeps it below 1."""
        if not (self.risk and 0 < share < 1):
            return np.ones(n_trials)
        size = max((1 - share) / (share * self.risk) - 1, 1e-3)
        return rng.beta(share * size, (1 - share) * size, n_trials) / share

    @cached_property
    def _pooled(self) -> "Successes":
        chance, trials = _pool(self.chance, self.trials)
        if self.dispersion > 1 or len(chance) > self.expected:
            return self
        return Successes(chance, trials.astype(np.int64), risk=self.risk)


@dataclass(frozen=True)
class Amounts(Outcome):
    """Independent rows of a family that has a dispersion, each with total volume × y."""

    family: Family
    rate: np.ndarray
    volume: np.ndarray
    dispersion: float
    precision: np.ndarray | None = None  # divides the dispersion, row by row

    @property
    def expected(self) -> float:
        return float(self.rate @ self.volume)

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        pooled = self._pooled
        rate, volume, dispersion = pooled.rate, pooled.volume, pooled._dispersion_of(slice(None))
        if self.dispersion > 0 and (
            compound := self.family.poisson_gamma(rate, volume, dispersion)
        ):
            claims, shape, scale = compound
            dealt = Counts(claims, np.zeros(len(claims))).claims(rng, n_trials)
            return _by_trial(((t, rng.gamma(k * shape, scale[r])) for t, r, k in dealt), n_trials)
        cells = _visit(np.flatnonzero(volume), n_trials)
        return _by_trial(((t, self._pooled.sized(rng, r, volume[r])) for t, r in cells), n_trials)

    def uncertain(self, variance: float) -> Outcome:
        return Uncertain(self, variance, self.family.signed)

    def sized(self, rng: np.random.Generator, row: np.ndarray, volume: np.ndarray) -> np.ndarray:
        """A total for each of these rows, at these volumes."""
        rate, dispersion = self.rate[row], self._dispersion_of(row)
        return self.family.draw(rng, rate, volume, dispersion) if self.dispersion else rate * volume

    def _dispersion_of(self, rows: np.ndarray | slice) -> Any:
        return self.dispersion if self.precision is None else self.dispersion / self.precision[rows]

    @cached_property
    def _pooled(self) -> "Amounts":
        """Rows of one rate as one row of their joint volume. Normal ones may differ in rate."""
        if not self.family.adds_up or not self.volume.any():
            return self
        if self.family.is_normal:
            volume = self.volume.sum(keepdims=True)
            precision = self.precision
            if precision is not None:
                precision = volume / (self.volume @ (1 / precision))
            return replace(self, rate=self.expected / volume, volume=volume, precision=precision)
        if self.precision is not None:
            pairs, volume = _pool(self.rate + 1j * self.precision, self.volume)
            return replace(self, rate=pairs.real, volume=volume, precision=pairs.imag)
        rate, volume = _pool(self.rate, self.volume)
        return replace(self, rate=rate, volume=volume)


@dataclass(frozen=True)
class Compound(Outcome):
    """Each row's claims, each with a size of its own.

    `sizes.rate` is each row's mean claim. Its volumes are not used: a claim has volume 1.
    """

    counts: Counts | Successes
    sizes: Amounts

    @property
    def expected(self) -> float:
        return float(self.counts.mean @ self.sizes.rate)

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        claims = self.counts.claims(rng, n_trials)
        if not self.sizes.family.adds_up:
            claims = _one_by_one(claims)
        return _by_trial(((t, self.sizes.sized(rng, r, k)) for t, r, k in claims), n_trials)


@dataclass(frozen=True)
class Uncertain(Outcome):
    """An amount whose expected value has an error: a lognormal factor, or if `signed` a normal."""

    known: Outcome
    variance: float
    signed: bool = False

    @property
    def expected(self) -> float:
        return self.known.expected

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        totals = self.known.draw(rng, n_trials)
        if self.signed:
            return totals + rng.normal(0, np.sqrt(self.variance), n_trials)
        return totals * _factors(rng, _relative(self.variance, self.expected), n_trials)


@dataclass(frozen=True)
class Sum(Outcome):
    """Parts, such as perils, times a constant. Without a `correlation` they are independent."""

    parts: Sequence[Outcome]
    times: float = 1.0
    correlation: np.ndarray | None = None

    @property
    def expected(self) -> float:
        return self.times * sum(part.expected for part in self.parts)

    def draw(self, rng: np.random.Generator, n_trials: int) -> np.ndarray:
        totals = [part.draw(rng, n_trials) for part in self.parts]
        if self.correlation is not None and len(totals) > 1:
            # Each part keeps its own totals, in the order of correlated normal ones.
            centre = np.zeros(len(totals))
            scores = rng.multivariate_normal(centre, self.correlation, n_trials, method="eigh")
            ranks = scores.argsort(axis=0).argsort(axis=0).T
            totals = [np.sort(own)[order] for own, order in zip(totals, ranks, strict=True)]
        return self.times * sum(totals, np.zeros(n_trials))


def independent_rows(
    family: Family,
    rate: np.ndarray,
    volume: np.ndarray,
    dispersion: float,
    weight: np.ndarray | float = 1.0,
) -> Counts | Successes | Amounts:
    """`volume` includes the prior `weight`. A binomial's rate is the chance in each trial."""
    if family.is_chance:
        return Successes(rate, np.round(volume).astype(np.int64), dispersion)
    if not family.is_count:
        return Amounts(family, rate, volume, dispersion)
    mean, weight = rate * volume, np.where(volume > 0, weight, 1)
    return Counts(mean, family.excess(mean, weight, dispersion))


def _relative(variance: float, expected: float) -> float:
    return variance / expected**2 if expected else 0.0


def _factors(rng: np.random.Generator, variance: float, n_trials: int) -> np.ndarray:
    """Lognormal, with a mean of 1."""
    sigma = np.sqrt(np.log1p(variance))
    return np.exp(sigma * (rng.standard_normal(n_trials) - sigma / 2))


def _deal(
    rng: np.random.Generator, mean: np.ndarray, n_trials: int, factors: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The trial and the row of each Poisson event. A row's events come in one batch."""
    counts = rng.poisson(mean * (n_trials if factors is None else factors.sum()))
    rows = np.flatnonzero(counts)
    batch = np.cumsum(counts[rows]) // _CELLS
    for some in np.split(rows, np.flatnonzero(np.diff(batch)) + 1):
        row = some.repeat(counts[some])
        if factors is None:
            yield rng.integers(n_trials, size=len(row)), row
        else:
            by_trial = rng.multinomial(len(row), factors / factors.sum())
            yield rng.permutation(np.arange(n_trials).repeat(by_trial)), row


def _visit(rows: np.ndarray, n_trials: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every trial of these rows."""
    for block in blocks(len(rows), _CELLS // n_trials + 1):
        yield np.tile(np.arange(n_trials), len(rows[block])), rows[block].repeat(n_trials)


def _occurred(
    trial: np.ndarray, row: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    some = np.flatnonzero(count)
    return trial[some], row[some], count[some]


def _one_by_one(claims: Claims) -> Claims:
    for trial, row, count in claims:
        ends = np.cumsum(count)
        for block in blocks(int(count.sum()), _CELLS):
            first, last = np.searchsorted(ends, [block.start, block.stop - 1], side="right")
            taken = np.diff(np.minimum(ends[first : last + 1], block.stop), prepend=block.start)
            cell = np.arange(first, last + 1).repeat(taken)
            yield trial[cell], row[cell], np.ones(len(cell), int)


def _by_trial(amounts: Iterator[tuple[np.ndarray, np.ndarray]], n_trials: int) -> np.ndarray:
    return sum((np.bincount(t, amount, n_trials) for t, amount in amounts), np.zeros(n_trials))


def _pool(keys: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the total amount of each."""
    codes, distinct = pd.factorize(keys)
    return distinct, np.bincount(codes, amounts, len(distinct))
