import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table
from glmrate.ratemaking import SeverityCurve, ground_up_trend, layer_trend, tower_credibility

PRIOR = {"claims": 5, "claims_cv": 0.3, "alpha_variance": 0.05, "volume_ratio": 0.2}


def tower(lower=(5e5, 1e6), upper=(1e6, 2e6), alpha=1.5, **given):
    given = {"losses": load_table("clark_excess_tower/toy_claims")["loss"]} | PRIOR | given
    curve = SeverityCurve("single_pareto", alpha=alpha, theta=5e5)
    return tower_credibility(curve, lower, upper, **given)


def lognormal(mean, cv):
    sigma = np.sqrt(np.log1p(cv**2))
    return SeverityCurve("lognormal", mu=np.log(mean) - sigma**2 / 2, sigma=sigma)


def test_clarks_figures():
    two, one = tower(), tower(1e6, 2e6)
    found = {
        "layer_mean_1": two.table["exposure"][0] / 5,
        "layer_mean_2": two.table["exposure"][1] / 5,
        "exposure_estimate": two.estimates["estimate"]["exposure"],
        "covariance_exposure_relativity": two.covariance["exposure"]["relativity"],
        "covariance_experience_relativity": two.covariance["experience"]["relativity"],
        "k": two.table["k"][1],
        "two_way_weight": two.table["own_credibility"][1],
        "two_way_variance": one.variance,
        "three_way_variance": two.variance,
        "z_lower": two.table["credibility"][0],
    }
    for name, row in two.estimates.iterrows():
        found |= {f"variance_{name}": row["variance"], f"weight_{name}": row["weight"]}
    computed = load_table("clark_excess_tower/expected").set_index("quantity")["computed"]
    assert_allclose(list(found.values()), computed[list(found)], rtol=1e-6)
    assert two.table["experience"].tolist() == [500_000, 360_000]
    assert_allclose([two.blend, two.estimates["estimate"] @ two.estimates["weight"]], 574_406.78)
    assert one.blend == pytest.approx(two.table["own_blend"][1])


@pytest.mark.parametrize("alpha", [1, 2])
def test_the_alphas_at_which_the_closed_forms_fail(alpha):
    assert tower(alpha=alpha).blend == pytest.approx(tower(alpha=alpha + 1e-6).blend, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_blend_misses_the_true_cost_by_about_its_stated_variance(seed):
    rng, weights = np.random.default_rng(seed), tower().estimates["weight"].to_numpy()
    alpha, n = rng.gamma(45, 1 / 30, 20_000), rng.gamma(1 / 0.09, 5 * 0.09, 20_000)
    book = np.repeat(np.arange(20_000), rng.poisson(n / 0.2))
    sizes = 5e5 * rng.random(len(book)) ** (-1 / alpha[book])
    low, high = (0.2 * np.bincount(book, np.clip(sizes - d, 0, d), 20_000) for d in (5e5, 1e6))
    true = n * 5e5 * (2 ** (1 - alpha) - 4 ** (1 - alpha)) / (alpha - 1)
    estimates = np.array([np.full(20_000, 1_035_534), high, 0.70711 * low])
    errors = np.mean((estimates - true) ** 2, axis=1)
    blended = np.mean((weights @ estimates - true) ** 2)
    assert blended == pytest.approx(tower().variance, rel=0.15)
    assert blended < errors.min()


def test_given_credibilities_climb_any_number_of_layers():
    layers = [5e5, 1e6, 2e6], [1e6, 2e6, 5e6]
    none, full = (tower(*layers, credibility=z).table for z in (0, 1))
    assert_allclose(none["blend"], none["exposure"])
    assert_allclose(full["blend"], full["experience"])
    first = tower(*layers, credibility=[1, 0, 0]).table
    assert_allclose(first["blend"], first["exposure"] * 500_000 / first["exposure"][0])
    with pytest.raises(gr.DataError, match="credibility="):
        tower(*layers)


def test_a_certain_prior_is_kept_and_a_negative_weight_is_warned_of():
    assert tower(claims_cv=0, alpha_variance=0).blend == pytest.approx(1_035_533.906)
    with pytest.warns(gr.RatingWarning, match="estimate gets a weight of -"):
        tower(claims_cv=0.01, alpha_variance=0.001, volume_ratio=0.01)


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        ([5e5, 9e5], [1e6, 2e6], "overlap"),
        ([1e6, 5e5], [2e6, 1e6], "rising order"),
        ([4e5, 1e6], [1e6, 2e6], "below the curve's threshold of 500,000"),
        ([5e5, 1e6], [1e6, np.inf], "does not exist"),
    ],
)
def test_bad_towers_are_refused(lower, upper, words):
    with pytest.raises(gr.DataError, match=words):
        tower(lower, upper)


def test_robertsons_figures_and_the_trend_by_layer():
    row = layer_trend(lognormal(1, 0.4), 100, 0, 10).iloc[0]
    computed = load_table("robertson_limits_trend/expected")["computed"]
    assert_allclose(row[["factor", "linear_ratio", "exponential_ratio"]], computed[2:], rtol=1e-6)
    layers = load_table("robertson_limits_trend/expected_layers_computed").fillna(np.inf)
    found = layer_trend(lognormal(10_000, 3), 1.1, layers["lower"], layers["upper"])
    assert_allclose(found, layers, rtol=1e-6)
    for row in layers.itertuples():
        back = ground_up_trend(lognormal(10_000, 3), row.factor, row.lower, row.upper)
        assert back == pytest.approx(1.1, rel=1e-8)


def test_the_trend_of_claims_is_that_of_inflating_each_and_no_trend_has_the_limit():
    claims = np.random.default_rng(0).lognormal(8, 1.5, 500)
    before, after = (np.clip(t * claims - 5000, 0, 20_000).sum() for t in (1, 1.3))
    assert layer_trend(claims, 1.3, 5000, 25_000)["factor"].item() == pytest.approx(after / before)
    at, near = (layer_trend(lognormal(1, 2), t, [0, 2], [2, np.inf]) for t in (1, 1.00001))
    assert_allclose(at["exponential_ratio"], near["exponential_ratio"], rtol=1e-4)


def test_bad_trends_are_refused_or_queried():
    with pytest.raises(gr.DataError, match="No losses fall between 300"):
        layer_trend([50, 200], 1.1, 300)
    with pytest.raises(gr.DataError, match=r"would grow by 1\.33333"):
        ground_up_trend([50, 200], 1.5, upper=100)
    with pytest.warns(gr.RatingWarning, match="read as -90%"):
        layer_trend([50, 200], 0.1)
