import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture(scope="module")
def homes():
    return gr.datasets.simulate_homeowners(300_000)


def test_frequencies_and_median_claims_are_the_papers(homes, case):
    for peril, percent, _, median in case("frees_multi_peril", "perils").to_numpy():
        losses, expected = homes[f"loss_{peril}"], percent / 100 * len(homes)
        assert abs((losses > 0).sum() - expected) < 3.5 * np.sqrt(expected)
        assert abs(np.log(losses[losses > 0].median() / median)) < 6 / np.sqrt(expected)


def test_the_truth_is_the_mean_of_what_is_drawn(homes):
    truth = gr.datasets.homeowners_truth()
    rates, claims = truth.frequency(homes), homes.filter(like="claims_").to_numpy()
    offset = {"true": np.log(rates.to_numpy().ravel()), "claims": claims.ravel()}
    fit = gr.PoissonGLM("claims ~ true").fit(offset).coef_table()
    assert (abs(fit.coef - [0, 1]) < 3 * fit.std_error).all()
    sizes = homes.filter(like="loss_").to_numpy() / truth.severity(homes).to_numpy()
    assert_allclose(sizes.sum() / claims.sum(), 1, atol=0.05)


def test_dependence_is_adjustable(homes):
    def mean_ratio(book):
        table = gr.peril_dependence(book.filter(like="claims_"))
        return table.joint_count.sum() / table.expected.sum()

    assert mean_ratio(homes) == pytest.approx(1.5, abs=0.15)
    assert mean_ratio(gr.datasets.simulate_homeowners(dependence=0)) == pytest.approx(1, abs=0.1)


def test_a_seed_gives_one_book_and_bad_options_are_refused():
    pd.testing.assert_frame_equal(*(gr.datasets.simulate_homeowners(50) for _ in range(2)))
    with pytest.raises(ValueError, match="dependence must be"):
        gr.datasets.simulate_homeowners(10, dependence=-1)
    with pytest.raises(ValueError, match="n_policies"):
        gr.datasets.simulate_homeowners(0)
