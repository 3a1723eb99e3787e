import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import glmrate as gr
from glmrate.ratemaking import SeverityCurve
from glmrate.ratemaking.severity.families import FAMILIES

G = special.gamma
# Parameters, and the mean by the formulas of Loss Models, appendix A.
CURVES = {
    "exponential": ({"theta": 900}, 900),
    "gamma": ({"alpha": 0.6, "theta": 900}, 540),
    "weibull": ({"tau": 0.5, "theta": 900}, 1800),
    "lognormal": ({"mu": 6, "sigma": 2}, np.exp(8)),
    "inverse_gaussian": ({"mu": 900, "theta": 300}, 900),
    "pareto": ({"alpha": 2.5, "theta": 900}, 600),
    "single_pareto": ({"alpha": 2.5, "theta": 900}, 1500),
    "loglogistic": ({"gamma": 3, "theta": 900}, 900 * G(4 / 3) * G(2 / 3)),
    "paralogistic": ({"alpha": 2, "theta": 900}, 900 * G(1.5) ** 2),
    "burr": ({"alpha": 3, "gamma": 2, "theta": 900}, 900 * G(1.5) * G(2.5) / G(3)),
    "inverse_burr": ({"tau": 2, "gamma": 4, "theta": 900}, 900 * G(2.25) * G(0.75)),
    "inverse_gamma": ({"alpha": 4, "theta": 900}, 300),
    "inverse_weibull": ({"tau": 4, "theta": 900}, 900 * G(0.75)),
    "beta_prime": ({"alpha": 4, "tau": 2, "theta": 900}, 600),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_its_textbook_mean_and_scipys_moments(family):
    parameters, mean = CURVES[family]
    curve = SeverityCurve(family, **parameters)
    frozen = curve.to_scipy()
    assert curve.mean() == pytest.approx(mean, rel=1e-11)
    assert curve.moment(2) == pytest.approx(frozen.moment(2), rel=1e-10)
    capped = frozen.expect(ub=2000) + 2000 * frozen.sf(2000)
    assert curve.limited_mean(2000) == pytest.approx(capped, rel=1e-8)
    assert curve.survival(curve.quantile(0.99)) == pytest.approx(0.01)
    assert curve.scaled(1.1).limited_mean(2200) == pytest.approx(1.1 * capped, rel=1e-8)
    assert (curve.limited_mean(0), curve.survival(0), curve.survival(np.inf)) == (0, 1, 0)


@pytest.mark.parametrize("family", [name for name in FAMILIES if FAMILIES[name].index_and_onset])
def test_the_tail_index_is_where_moments_end(family):
    curve = SeverityCurve(family, **CURVES[family][0])
    near, far = curve.survival([1e12, 1e13])
    assert np.log10(near / far) == pytest.approx(curve.tail_index)
    with pytest.raises(gr.DataError, match="does not exist.*finite limit"):
        curve.moment(curve.tail_index)


@given(st.floats(-2, 14), st.floats(-9, 1.5), st.floats(-3, 3))
def test_lognormal_limited_means_however_narrow_or_wide(mu, log_sigma, z):
    sigma = np.exp(log_sigma)
    limit = np.exp(mu + sigma * z)
    exact = np.exp(mu + sigma**2 / 2) * special.ndtr(z - sigma) + limit * special.ndtr(-z)
    curve = SeverityCurve("lognormal", mu=mu, sigma=sigma)
    assert curve.limited_mean(limit) == pytest.approx(exact, rel=1e-10)


@given(st.floats(0.3, 30), st.floats(1.001, 8), st.floats(0.3, 1))
def test_loaded_burr_means_up_to_the_edge_of_existence(gamma, index, ph):
    alpha = index / gamma
    exact = 500 * alpha * special.beta(1 + 1 / gamma, alpha - 1 / gamma)
    curve = SeverityCurve("burr", alpha=alpha / ph, gamma=gamma, theta=500)
    assert curve.limited_mean(np.inf, ph=ph) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("alpha", [0.001, 1, 5000])
def test_gamma_limited_means_at_extreme_shapes(alpha):
    exact = alpha * stats.gamma.cdf(alpha, alpha + 1) + alpha * stats.gamma.sf(alpha, alpha)
    curve = SeverityCurve("gamma", alpha=alpha, theta=1)
    assert_allclose(curve.limited_mean([alpha, np.inf]), [exact, alpha], rtol=1e-10)


def test_a_remote_layer_keeps_its_digits():
    curve = SeverityCurve("exponential", theta=1)
    lower = np.array([0, 50, 300])
    assert_allclose(curve.layer_mean(lower, lower + 1), np.exp(-lower) * (1 - 1 / np.e), rtol=1e-10)
    assert_allclose(curve.layer_second_moment(lower), 2 * np.exp(-lower), rtol=1e-9)


def test_without_a_mean_limited_means_still_exist():
    curve = SeverityCurve("pareto", alpha=1, theta=100)
    assert curve.limited_mean(1e9) == pytest.approx(100 * np.log1p(1e7), rel=1e-12)
    with pytest.raises(gr.DataError, match="The mean of .* does not exist"):
        curve.mean()
    with pytest.raises(gr.DataError, match="does not exist under ph=0.8"):
        SeverityCurve("pareto", alpha=1.2, theta=100).layer_mean(500, ph=0.8)


def test_a_curve_pickles_and_its_parameters_are_a_copy():
    curve = SeverityCurve("pareto", alpha=2, theta=100)
    curve.parameters["alpha"] = 3
    assert pickle.loads(pickle.dumps(curve)).mean() == pytest.approx(100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SeverityCurve("lognorm", mu=1, sigma=1), "Did you mean 'lognormal'"),
        (lambda: SeverityCurve("lognormal", mu=5, sigma=20).moment(2), "too large to compute"),
        (lambda: SeverityCurve("gamma", shape=1, theta=1), "takes 'alpha', 'theta'"),
        (lambda: SeverityCurve("gamma", alpha=-1, theta=1), "alpha must be above 0"),
        (lambda: SeverityCurve("lognormal", mu=5000, sigma=1), "mean of the logarithm"),
        (lambda: SeverityCurve("exponential", theta=1).layer_mean(5, 2), "from the ground up"),
        (lambda: SeverityCurve("exponential", theta=1).limited_mean(np.nan), "missing"),
        (lambda: SeverityCurve("exponential", theta=1).limited_mean(1, ph=1.1), "at most 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
