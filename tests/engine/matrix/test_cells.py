import numpy as np
import pytest

from glmrate.engine.matrix.cells import number_cells


@pytest.mark.parametrize("sizes", [(3, 4), (100, 100, 100), (70_000,) * 2, (10**6,) * 5])
def test_cells_are_the_distinct_rows_in_lexical_order(sizes):
    rng = np.random.default_rng(0)
    rows = rng.integers(0, sizes, (40, len(sizes)))[rng.integers(0, 40, 200)]
    cells = number_cells(list(rows.T), sizes, len(rows))
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    assert np.array_equal(cells.of_row, places.ravel())
    assert np.array_equal(rows[cells.sample], distinct)


def test_no_codes_make_one_cell():
    assert number_cells([], [], 3).total(np.array([1.0, 2, 4])).tolist() == [7]
