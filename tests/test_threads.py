"""The pool gives results and errors in the items' order, whichever thread did the work."""

import time

import pytest

from glmrate._threads import ordered_map


def test_results_come_in_order():
    def work(item):
        time.sleep(0.001 * (item % 3 == 0))
        return item

    assert list(ordered_map(work, range(40), 3)) == list(range(40))


def test_the_first_items_error_is_the_one_raised():
    def work(item):
        time.sleep(0.02 * (item == 0))
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        list(ordered_map(work, range(5), 2))
