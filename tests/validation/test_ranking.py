import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.stats import rankdata

from glmrate.validation.ranking import equal_bins, rank


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=60))
def test_without_a_tolerance_ranks_are_scipys(values):
    assert_array_equal(rank(np.array(values), 0).mean_ranks(), rankdata(values))


def test_values_that_share_their_leading_bits_are_still_sorted():
    rng = np.random.default_rng(0)
    values = rng.permutation(np.r_[1 + 1e-11 * rng.integers(0, 5000, 70_000), -1e300, 0, -0.0])
    assert_array_equal(rank(values).mean_ranks(), rankdata(values))


@pytest.mark.parametrize("rate", [0.5, 1.0, 0.1234567890125, -2.0])
def test_a_tie_on_a_round_number_pools(rate):
    values = np.array([np.nextafter(rate, -9), rate, np.nextafter(rate, 9), 7])
    assert rank(values).pools().tolist() == [0, 0, 0, 1]


def test_a_dense_score_does_not_chain_into_one_pool():
    values = np.repeat(1 + 1e-7 * np.arange(1000), 2)
    assert_array_equal(rank(values, 5e-7).pools(), np.repeat(np.arange(1000), 2))


def test_bins_follow_weight_and_keep_ties_whole():
    values = np.array([3.0, 1, 2, 2, 4])
    assert equal_bins(values, np.array([1.0, 1, 1, 1, 4]), 2).tolist() == [0, 0, 0, 0, 1]
    assert equal_bins(values, np.ones(5), 50).tolist() == [2, 0, 1, 1, 3]
