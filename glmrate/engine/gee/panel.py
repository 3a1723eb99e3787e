"""Rows in groups, and the sums that reach across a group's rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from glmrate._threads import BLOCK_ROWS, ordered_map
from glmrate.engine.matrix.coded import COMPILED_FROM, MAX_DENSE_PARAMETERS, CodedMatrix
from glmrate.engine.matrix.gram import Gram
from glmrate.engine.matrix.joint_codes import Matrix, to_dense
from glmrate.errors import DataError

# Combinations of a block's rows, C, and a weight for each, w. They stand for C' diag(w) C.
Combinations = tuple[sparse.csr_array, np.ndarray]

_MANY_PAIRS = 5_000_000
_FULL = 0.08  # with this share of its entries, a matrix is multiplied sooner as a dense one


@dataclass(frozen=True)
class Block:
    """A run of whole groups."""

    number: int
    rows: slice
    starts: np.ndarray  # of each group within the block, and then the block's length

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The pairs of rows within a group: those one row apart, then two, and so on."""
        earlier, ends = np.arange(len(self)), self.starts[1:].repeat(self.sizes)
        for gap in range(1, self.sizes.max()):
            earlier = earlier[earlier + gap < ends[earlier]]
            yield earlier, earlier + gap

    def totals(self, values: np.ndarray) -> Combinations:
        """Each group's rows, times these values, added up."""
        shape = (len(self.sizes), len(self))
        return sparse.csr_array((values, np.arange(len(self)), self.starts), shape), np.ones(
            shape[0]
        )


class Panel:
    """Rows that are in order of group. `starts` has each group's first row, and then the end."""

    def __init__(self, starts: np.ndarray, threads: int = 1) -> None:
        self.starts, self.threads = starts, threads
        self.n_rows, self.n_groups = int(starts[-1]), len(starts) - 1
        cuts = np.searchsorted(starts, np.arange(0, self.n_rows, BLOCK_ROWS))
        self.blocks = [
            Block(number, slice(int(starts[a]), int(starts[b])), starts[a : b + 1] - starts[a])
            for number, (a, b) in enumerate(pairwise(np.union1d(cuts, [self.n_groups])))
        ]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def is_large(self) -> bool:
        """Whether its pairs of rows repay the loading of a compiled loop."""
        return bool(self.n_rows >= COMPILED_FROM or self.sizes @ self.sizes > 2 * _MANY_PAIRS)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each row is in the group of the row before it."""
        follows = np.ones(self.n_rows, dtype=bool)
        follows[self.starts[:-1]] = False
        return follows

    def add_up(self, add: Callable[[Block, np.ndarray], None], size: int) -> np.ndarray:
        """Call `add(block, sums)` on every block. The order of adding ignores the thread count."""

        def work(stripe: list[Block]) -> np.ndarray:
            sums = np.zeros(size)
            # A trial step may overflow. The solver sees that in the sums, and steps back.
            with np.errstate(all="ignore"):
                for block in stripe:
                    add(block, sums)
            return sums

        length = 1 + size // BLOCK_ROWS
        stripes = [self.blocks[i : i + length] for i in range(0, len(self.blocks), length)]
        results: Iterator[np.ndarray] = ordered_map(work, stripes, self.threads)
        total = next(results)
        with np.errstate(all="ignore"):
            for more in results:
                total += more
        return total


def arrange(
    groups: np.ndarray, times: np.ndarray | None = None
) -> tuple[np.ndarray | None, np.ndarray]:
    """From codes: the order by group and time, unless the rows have it, and the starts."""
    keys = groups if times is None else groups * (int(times.max()) + 1) + times
    starts = np.concatenate([[0], np.cumsum(np.bincount(groups))])
    if (keys[1:] >= keys[:-1]).all():
        return None, starts
    if (int(keys.max()) + 1) * len(keys) >= 2**63:
        return np.argsort(keys, kind="stable"), starts
    # Sorting numbers is several times faster than a stable argsort.
    return np.sort(keys * len(keys) + np.arange(len(keys))) % len(keys), starts


class Products:
    """X' C' diag(w) C X, where C combines rows within groups. Only a small X is written out."""

    def __init__(self, matrix: CodedMatrix, panel: Panel) -> None:
        self._matrix, self._panel = matrix, panel
        # The large factor's block stays diagonal only while no group changes its level.
        codes = matrix.eliminated_codes
        if codes is not None and not (panel.follows[1:] & (codes[1:] != codes[:-1])).any():
            self._eliminated, self._rest = matrix.eliminated, matrix.rest
        else:
            self._eliminated, self._rest = np.zeros(0, int), np.arange(matrix.width)
        if matrix.width * len(self._rest) > MAX_DENSE_PARAMETERS**2 // 4:
            raise DataError(
                f"The model has {matrix.width:,} parameters, too many for errors by group: the "
                f"limit is {MAX_DENSE_PARAMETERS // 2:,}, or more if the largest factor keeps one "
                "level within each group. Use lump() or group() on that factor."
            )
        self._basis = matrix.stacked_basis()[:, np.concatenate([self._rest, self._eliminated])]

    def in_layout(self, gram: Gram) -> bool:
        """Whether `gram` sets the same columns apart as the products do."""
        return len(gram.eliminated) == len(self._eliminated)

    def __call__(self, combine: Callable[[Block], Combinations]) -> Gram:
        width, r = self._matrix.width, len(self._rest)
        add_block = self._add_compiled if self._written is None else self._add_written

        def add(block: Block, sums: np.ndarray) -> None:
            add_block(sums.reshape(width, r + 1), block, *combine(block))

        table = self._panel.add_up(add, width * (r + 1)).reshape(width, r + 1)
        core = table[:r, :r] + table[:r, :r].T + np.diag(table[:r, r])
        return Gram(self._eliminated, self._rest, table[r:, r].copy(), table[r:, :r].copy(), core)

    def _add_compiled(
        self, table: np.ndarray, block: Block, combinations: sparse.csr_array, weights: np.ndarray
    ) -> None:
        from glmrate.engine.gee.kernels import add_products

        rows = *self._matrix.coded_rows(), block.rows.start
        add_products(table, *rows, *_unsigned(self._basis), *_unsigned(combinations), weights)

    def _add_written(
        self, table: np.ndarray, block: Block, combinations: sparse.csr_array, weights: np.ndarray
    ) -> None:
        """What `kernels.add_products` does, for a table too small to wait for the compiler."""
        assert self._written is not None
        combined = combinations @ self._written[block.rows]
        products = combined.T @ (combined * weights[:, None])
        table[:, :-1] += np.tril(to_dense(products[:, : len(self._rest)]), -1)
        table[:, -1] += products.diagonal()

    @cached_property
    def _written(self) -> Matrix | None:
        """The rows of a small X, with the columns in the order of the products."""
        if self._matrix.is_compiled:
            return None
        (codes, values, jobs), n_rows = self._matrix.coded_rows(), self._matrix.n_rows
        places, amounts = np.tile(jobs[:, 2], (n_rows, 1)), np.ones((n_rows, len(jobs)))
        for job, (code, value, _) in enumerate(jobs):
            if code >= 0:
                places[:, job] += codes[code]
            if value >= 0:
                amounts[:, job] = values[value]
        entries = amounts.ravel(), places.ravel(), np.arange(n_rows + 1) * len(jobs)
        by_effect = sparse.csr_array(entries, (n_rows, self._basis.shape[0]))
        written = by_effect @ self._basis
        return written.toarray() if written.nnz > _FULL * n_rows * written.shape[1] else written


def _unsigned(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
