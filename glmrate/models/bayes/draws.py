"""The draws that a Bayesian model keeps, and prices from them. This needs no sampler."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from glmrate._threads import blocks, ordered_map
from glmrate.design.design import Design, Encoded
from glmrate.design.effects import known_offset
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.links import Link
from glmrate.engine.matrix.cells import distinct_rows
from glmrate.engine.mixed.effects import mean_rate

_CELLS = 250_000  # rows × draws that are worked on at once


@dataclass(frozen=True)
class Draws:
    """Each array has a column for each draw, chain after chain."""

    chains: int
    effects: np.ndarray  # the coefficients, then each random term's levels
    variances: np.ndarray  # by random term
    shapes: dict[str, np.ndarray]  # any of "dispersion", "power" and "theta" that were sampled

    def __len__(self) -> int:
        return self.effects.shape[1]

    def thinned(self, count: int) -> "Draws":
        """So many draws, evenly spread."""
        kept = np.arange(count) * len(self) // count
        shapes = {name: values[kept] for name, values in self.shapes.items()}
        return Draws(1, self.effects.take(kept, axis=1), self.variances[:, kept], shapes)

    def blocks(self, n_rows: int) -> list[slice]:
        return blocks(n_rows, _CELLS // len(self) + 1)


@dataclass(frozen=True)
class Coded:
    """Some rows. The offset of `encoded` is all of the predictor that is the same in every draw."""

    design: Design
    encoded: Encoded
    groups: list[GroupedRows]

    @classmethod
    def of(cls, design: Design, encoded: Encoded, groups: list[GroupedRows], link: Link) -> "Coded":
        offset = known_offset(design, encoded, link.multiplicative)
        return cls(design, replace(encoded, offset=offset, at_mean=[]), groups)

    def __len__(self) -> int:
        return self.encoded.n_rows

    def take(self, rows: slice | np.ndarray) -> "Coded":
        old = self.encoded
        size = len(range(len(self))[rows]) if isinstance(rows, slice) else len(rows)
        offset, *cells = (None if a is None else a[rows] for a in [old.offset, *old.cells])
        encoded = Encoded(size, {name: a[rows] for name, a in old.rows.items()}, cells, offset)
        return Coded(self.design, encoded, [group[rows] for group in self.groups])

    def shifted(self, offset: np.ndarray) -> "Coded":
        total = offset if self.encoded.offset is None else self.encoded.offset + offset
        return replace(self, encoded=replace(self.encoded, offset=total))

    def distinct(self, *, with_offset: bool = True) -> tuple[np.ndarray, np.ndarray]:
        columns = [*self.encoded.rows.values(), self.encoded.offset if with_offset else None]
        columns += [column for rows in self.groups for column in (rows.codes, rows.values)]
        return distinct_rows(len(self), columns)

    def matrix(self) -> sparse.csr_array:
        """Rows × effects. A new group has no entry."""
        parts = [self.design.model_matrix(self.encoded, slice(None))]
        for group in self.groups:
            known = np.flatnonzero(group.codes >= 0)
            values = group[known].scaled(np.ones(len(known)))
            shape = (len(self), group.size)
            parts.append(sparse.csr_array((values, (known, group.codes[known])), shape))
        return sparse.hstack(parts, format="csr")

    def new_groups(self) -> np.ndarray:
        """Rows × terms: what multiplies the unknown effect of a new group, or 0 in a known one."""
        columns = [rows.scaled((rows.codes < 0).astype(np.float64)) for rows in self.groups]
        return np.reshape(columns, (len(columns), len(self))).T


def predictors(coded: Coded, draws: Draws) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of rows, each with its linear predictor as rows × draws. New groups count as 0."""
    for chunk in blocks(len(coded)):
        part = coded.take(chunk)
        matrix, offset = part.matrix(), part.encoded.offset
        for block in draws.blocks(len(part)):
            eta = matrix[block] @ draws.effects
            if offset is not None:
                eta += offset[block, None]
            yield slice(chunk.start + block.start, chunk.start + block.stop), eta


def mean_rates(coded: Coded, draws: Draws, link: Link, threads: int = 1) -> np.ndarray:
    """Each row's posterior mean. A new group's effect is integrated out in every draw."""
    examples, kinds = coded.distinct()

    def price(rows: slice) -> np.ndarray:
        part = coded.take(examples[rows])
        rates, loadings = np.empty(len(part)), part.new_groups()
        with np.errstate(all="ignore"):
            for block, eta in predictors(part, draws):
                means, new = link.inverse(eta), np.flatnonzero(loadings[block].any(axis=1))
                if len(new):
                    variance = sparse.csr_array(loadings[block][new] ** 2) @ draws.variances
                    spread = mean_rate(link, eta[new].ravel(), variance.ravel())
                    means[new] = spread.reshape(len(new), -1)
                rates[block] = means.mean(axis=1)
        return rates

    parts = ordered_map(price, blocks(len(examples), 8_192), threads)
    return np.concatenate([[], *parts])[kinds]


def total_draws(
    coded: Coded, draws: Draws, link: Link, loads: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """`loads` @ the rates, in each draw. `rates` are the posterior means, new groups included."""
    examples, kinds = coded.distinct()
    loads, rates = np.bincount(kinds, loads, len(examples)), rates[examples]
    totals = np.zeros(len(draws))
    for block, eta in predictors(coded.take(examples), draws):
        with np.errstate(all="ignore"):
            drawn = link.inverse(eta)
            lift = np.nan_to_num(rates[block] / drawn.mean(axis=1)) if link.unitless else 1.0
        totals += (loads[block] * lift) @ drawn
    return totals


def predictor_quantiles(coded: Coded, draws: Draws, shares: Sequence[float]) -> np.ndarray:
    """Shares × rows. New groups take fixed normal scores, so a row has one answer in any batch."""
    examples, kinds = coded.distinct()
    coded, quantiles = coded.take(examples), np.empty((len(shares), len(examples)))
    scores = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    scores = np.random.default_rng(0).permutation(scores)
    loadings = coded.new_groups()
    for block, eta in predictors(coded, draws):
        if loadings[block].any():
            eta += np.sqrt(sparse.csr_array(loadings[block] ** 2) @ draws.variances) * scores
        quantiles[:, block] = np.quantile(eta, shares, axis=1)
    return quantiles[:, kinds]


def predictor_draws(
    coded: Coded, draws: Draws, identities: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Draws × rows. Rows in one new group, by each term's `identities`, share its effect."""
    result = np.empty((len(draws), len(coded)))
    for block, eta in predictors(coded, draws):
        result[:, block] = eta.T
    for rows, identity, variances in zip(coded.groups, identities, draws.variances, strict=True):
        new = np.flatnonzero(rows.codes < 0)
        names, codes = np.unique(identity[new], return_inverse=True)
        new_groups = replace(rows[new], codes=codes)
        for draw, variance in enumerate(variances if len(new) else []):
            result[draw, new] += new_groups.scatter(rng.normal(0, np.sqrt(variance), len(names)))
    return result
