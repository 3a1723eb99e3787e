import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr
from glmrate.ratemaking import PoissonGamma, RiskMix


@pytest.mark.parametrize(("claims", "years"), [(3, 10), ([1, 0, 2], [2.5, 0.5, 7])])
def test_credibility_uses_exposure_however_the_years_are_split(claims, years):
    prior = PoissonGamma(2, 20)
    assert prior.credibility(np.sum(years)) == pytest.approx(1 / 3)
    assert prior.update(claims, exposure=years).mean == pytest.approx(1 / 6)


def test_it_is_the_limit_of_a_fine_mix_in_which_bayes_is_buhlmann():
    rates = np.arange(0.0001, 2, 0.0002)
    mix = RiskMix.poisson(rates, weights=stats.gamma.pdf(rates, 3, scale=1 / 20))
    fine = mix.compare(range(8), exposure=5)
    prior = PoissonGamma(3, 20)
    table = prior.credibility_table(range(8), exposure=5)
    assert_allclose(table["estimate"], fine["bayes"], rtol=1e-8)
    assert_allclose(table["estimate"], fine["buhlmann"], rtol=1e-8)
    assert_allclose(prior.predictive(5).pmf(range(8)), fine["probability"], rtol=1e-8)


def test_intervals_are_the_posteriors():
    table = PoissonGamma(2, 20).credibility_table([3, 0], exposure=[10, 0], confidence=0.9)
    posterior = stats.gamma([5, 2], scale=[1 / 30, 1 / 20])
    assert_allclose(table[["ci_low", "ci_high"]].T, posterior.interval(0.9))
    assert_allclose(table["std_error"], posterior.std())
    assert_allclose(table["modification"], [5 / 3, 1])


def test_shapes_from_venezians_drivers(case):
    men = case("venezian_overdispersion", "data").iloc[:5]
    priors = map(PoissonGamma.from_moments, men["mean_accidents"], men["excess_variance"])
    expected = case("venezian_overdispersion", "expected")["negative_binomial_shape_computed"]
    assert_allclose([prior.shape for prior in priors], expected[:5], rtol=1e-8)


def test_bad_input():
    with pytest.raises(gr.DataError, match="rate must be above 0"):
        PoissonGamma(2, 0)
    with pytest.raises(gr.DataError, match="where exposure is 0"):
        PoissonGamma(2, 20).update([1, 1], exposure=[1, 0])
