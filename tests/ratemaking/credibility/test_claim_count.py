import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table


def blend(claims, **given):
    usual = {"exposure": 1, "future_exposure": 1, "prior_ratio": 0.5, "prior_years": 4}
    return gr.ratemaking.blend_claim_count(claims, **usual | given)


def test_duvalls_figures_and_their_use_in_a_layer():
    years = load_table("duvall_negative_binomial")
    count = blend(years["claims"], exposure=years["exposure"], future_exposure=2100)
    found = [count.mean, count.sample_variance, count.sample_p, count.p, count.k, count.variance]
    expected = load_table("duvall_negative_binomial/expected")
    assert_allclose(found, expected["computed"], rtol=1e-6)
    assert_allclose(found, expected["printed"], rtol=0.003)
    layer = gr.ratemaking.price_layers([10.0], 0, claims=count).iloc[0]
    assert_allclose(
        [layer["aggregate_mean"], layer["aggregate_sd"] ** 2], [2975.690, 73_817.524], 1e-6
    )


def test_the_printed_weights_and_a_given_mean():
    for row in load_table("duvall_negative_binomial/expected_weights").itertuples():
        assert round(blend([50, 150] * (row.years // 2)).prior_weight, 3) == row.prior_weight
    assert blend([50, 150], mean=110).sample_variance == 60**2 + 40**2


def test_years_that_vary_too_little_are_warned_of_or_refused():
    with pytest.warns(gr.RatingWarning, match="no more than their mean"):
        assert blend([93, 107]).variance > 100
    for counts in ([99, 101], [100, 100]):
        with pytest.raises(gr.DataError, match="fits no negative binomial"):
            blend(counts)
    with pytest.raises(gr.DataError, match="two or more years"):
        blend([100])
