import dataclasses

import numpy as np
import pytest
from scipy import integrate, linalg

import glmrate as gr


def drivers(miles, start_age):
    """The parameters that Venezian (1981) prints."""
    return gr.AccidentProneness(
        good_frequency=4.20e-6 * miles,
        bad_frequency=18.76e-6 * miles,
        to_bad=0.03,
        to_good=0.17,
        start_age=start_age,
    )


MEN, WOMEN = drivers(12_000, 18.37), drivers(5_800, 16.02)


def test_venezians_figures_at_high_ages():
    assert (round(MEN.mean(years=3), 2), round(WOMEN.mean(years=3), 2)) == (0.23, 0.11)
    assert MEN.share_bad() == pytest.approx(0.15)
    assert 0.44 < MEN.share_bad_after_accident() < 0.45  # "nearly 45%"
    assert 0.84 < MEN.stays_bad() < 0.85  # "nearly 85%"
    assert round(MEN.stays_good(), 2) == 0.97


def test_the_share_is_the_markov_chains_averaged_over_ages_and_years():
    generator = np.array([[-0.03, 0.03], [0.17, -0.17]])
    total, _ = integrate.dblquad(
        lambda age, time: linalg.expm(generator * (age + time - 18.37))[1, 1], 0, 3, 21, 26
    )
    assert MEN.share_bad(21, years=3, age_span=5) == pytest.approx(total / 15)
    assert MEN.share_bad(18.37) == pytest.approx(1)


def test_the_moments_are_those_of_a_simulated_mixture():
    rng = np.random.default_rng(0)
    bad = rng.random(500_000) < MEN.share_bad(21, years=3)
    test = gr.excess_variance_test(
        rng.poisson(3 * np.where(bad, MEN.bad_frequency, MEN.good_frequency))
    )
    assert test.mean == pytest.approx(MEN.mean(21, years=3), rel=0.01)
    assert test.excess_variance == pytest.approx(MEN.excess_variance(21, years=3), rel=0.05)


def test_impossible_values_are_refused():
    assert MEN.share_bad(18, years=3, age_span=3) < 1  # the paper's youngest group
    with pytest.raises(ValueError, match="age 12 is too low"):
        MEN.mean(12)
    for fault in [{"to_bad": -1}, {"bad_frequency": 0}, {"to_bad": 0, "to_good": 0}]:
        with pytest.raises(ValueError, match=next(iter(fault))):
            dataclasses.replace(MEN, **fault)
