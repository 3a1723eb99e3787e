"""Coordinates in which the effects are nearly independent standard normals, at any variances.

Sampling a level's effect itself fails for thin groups, and sampling effect / sd fails for large
ones. Here each effect is its credibility estimate under the current variance, plus its standard
error times the coordinate, which is the first choice for a large group and the second for a thin
one. The terms are taken in turn, each given those before it, which also undoes their correlation
with each other and with the intercept. The map is exact, with its Jacobian: the normal
approximation behind it decides only how fast the sampler moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

LARGE = 300  # a term with more levels is not rotated, since that takes levels × levels numbers
_DENSE = 20_000


def compact(matrix: Any) -> Any:
    """Whichever of the dense and the sparse form multiplies a vector faster."""
    if not sparse.issparse(matrix):
        return np.ascontiguousarray(matrix)
    is_dense = matrix.shape[0] * matrix.shape[1] < _DENSE + 4 * matrix.nnz
    return matrix.toarray() if is_dense else sparse.csr_array(matrix)


@dataclass(frozen=True)
class _Block:
    """A random term, or the fixed effects, along axes on which its information is diagonal."""

    span: slice
    term: int | None
    axes: np.ndarray | None
    information: np.ndarray
    mode: np.ndarray
    links: Any  # to the blocks before it
    links_transposed: Any


class Whitening:
    """About `mode`, the fixed effects and then each term's levels, at the precisions `strengths`.

    `information` counts the fixed effects' priors, but not the levels'.
    """

    def __init__(
        self,
        information: sparse.csr_array,
        mode: np.ndarray,
        sizes: Sequence[int],
        strengths: np.ndarray,
    ) -> None:
        self.mode, self.strengths = mode, strengths
        ends = np.cumsum([len(mode) - sum(sizes), *sizes])
        columns = dict(
            zip([None, *range(len(sizes))], np.split(np.arange(len(mode)), ends[:-1]), strict=True)
        )
        # A large term's variance is well known, so little is lost by taking that term last.
        by_size = sorted(range(len(sizes)), key=lambda term: sizes[term])
        small = [term for term in reversed(by_size) if sizes[term] <= LARGE]
        turns = [*small, None, *(term for term in by_size if sizes[term] > LARGE)]
        self._order = np.concatenate([columns[term] for term in turns])
        self._back = np.argsort(self._order)
        self._blocks: list[_Block] = []
        left = information[self._order][:, self._order]
        for term in reversed(turns):
            block, left = self._eliminate(left, term, mode[columns[term]])
            self._blocks.insert(0, block)

    def _eliminate(self, left: Any, term: int | None, mode: np.ndarray) -> tuple[_Block, Any]:
        """The last block, and the information on the others once it follows them."""
        start = left.shape[0] - len(mode)
        span, strength = slice(start, left.shape[0]), 0.0 if term is None else self.strengths[term]
        if term is not None and len(mode) > LARGE:
            axes, own, links = None, left[span, span], left[span, :start]
            information = np.maximum(own.diagonal(), 0)
            moves = sparse.diags_array(1 / (information + strength)) @ links
            # Unlike a Schur complement, this stays positive when the block is not quite diagonal.
            taken = links.T @ moves
            kept = moves.T @ (own @ moves + strength * moves)
            left = sparse.csr_array(left[:start, :start] - taken - taken.T + kept)
        else:
            left = left.toarray() if sparse.issparse(left) else left
            own = left[span, span]
            scale = own.diagonal() ** -0.5 if term is None else np.ones(len(mode))
            information, axes = np.linalg.eigh(own * scale * scale[:, None])
            information = np.maximum(information, 1e-14 if term is None else 0.0)
            axes = axes * scale[:, None]
            links, mode = axes.T @ left[span, :start], axes.T @ mode
            left = left[:start, :start] - links.T @ (links / (information + strength)[:, None])
        return _Block(span, term, axes, information, mode, compact(links), compact(links.T)), left

    def __call__(self, z: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, float, list]:
        """The effects, the log of the Jacobian, and what `pull_back` needs."""
        moved, log_jacobian, notes = np.empty(len(z)), 0.0, []
        for block in self._blocks:
            span, term = block.span, block.term
            variance = 1 / (block.information + (0.0 if term is None else strengths[term]))
            pull = -(block.links @ moved[: span.start]) if span.start else 0.0
            if term is not None:
                pull = pull + (self.strengths[term] - strengths[term]) * block.mode
                log_jacobian += 0.5 * np.log(variance).sum()
            error = np.sqrt(variance)
            shift, noise = pull * variance, z[span] * error
            moved[span] = shift + noise if block.axes is None else block.axes @ (shift + noise)
            notes.append((variance, error, shift, noise))
        return self.mode + moved[self._back], log_jacobian, notes

    def pull_back(self, gradient: np.ndarray, notes: list) -> tuple[np.ndarray, np.ndarray]:
        """From a gradient in the effects to those in z and the strengths, Jacobian included."""
        gradient, by_strength = gradient[self._order], np.empty(len(self.strengths))
        for block, (variance, error, shift, noise) in zip(
            self._blocks[::-1], notes[::-1], strict=True
        ):
            span = block.span
            own = gradient[span] if block.axes is None else gradient[span] @ block.axes
            pull = own * variance
            if span.start:
                gradient[: span.start] -= block.links_transposed @ pull
            if block.term is not None:
                falls = block.mode + shift + 0.5 * noise
                by_strength[block.term] = -(pull @ falls) - 0.5 * variance.sum()
            gradient[span] = own * error
        return gradient, by_strength
