import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmrate.ratemaking import RiskMix

ARATA = "arata_bayes_buhlmann"


@pytest.fixture
def risks(case):
    table = case("philbrick_buhlmann", "risks").set_index("risk")
    return table["claim_probability_sixths"] / 6, table["large_claim_probability_sixths"] / 6


@pytest.fixture
def dice(risks):
    claim, large = risks
    return RiskMix.discrete([0, 2, 14], np.c_[1 - claim, claim * (1 - large), claim * large])


@pytest.fixture
def book(case):
    prior = case(ARATA, "prior")
    return RiskMix.poisson(prior["frequency_per_exposure"], weights=prior["prior_probability"])


def test_philbricks_four_risks_by_outcome_and_by_frequency_and_severity(risks, dice):
    claim, large = risks
    compound = RiskMix.compound(
        claim,
        count_variance=claim * (1 - claim),
        severity_mean=2 + 12 * large,
        severity_variance=144 * large * (1 - large),
    )
    assert compound.table.index.tolist() == ["R1", "R2", "R3", "R4"]
    for mix in (dice, compound):
        assert_allclose(mix.table["mean"], [2 / 3, 4 / 3, 2, 4], rtol=1e-14)
        assert_allclose(mix.table["variance"], [50 / 9, 134 / 9, 14, 34], rtol=1e-14)
        found = mix.collective, mix.within_variance, mix.between_variance, mix.k, mix.credibility(1)
        assert_allclose(found, [2, 154 / 9, 14 / 9, 11, 1 / 12], rtol=1e-14)


def test_philbricks_variations():
    wide = RiskMix([2 / 3, 10, 20, 30], 154 / 9)
    assert (round(wide.between_variance), round(wide.credibility(1), 2)) == (120, 0.88)
    assert wide.k == pytest.approx(0.143, abs=0.001)  # he rounds the variance to 120 first
    steady = RiskMix.discrete([0, 0.56, 2], [[1 / 6, 25 / 36, 5 / 36]])
    assert steady.collective == pytest.approx(2 / 3)
    assert round(steady.within_variance, 3) == 0.329


def test_both_estimates_after_one_observation(dice):
    table = dice.compare([0, 2, 14])
    assert_allclose(table["probability"], [2 / 3, 2 / 9, 1 / 9])
    assert_allclose(table["buhlmann"], [11 / 6, 2, 3])
    assert_allclose(table["bayes"], [7 / 4, 55 / 24, 35 / 12])
    assert_allclose([dice.bayes(14), dice.buhlmann(14)], [35 / 12, 3])


def test_a_history_multiplies_the_likelihoods(dice):
    odds = np.array([30 * 1, 30 * 3, 18 * 3, 18 * 9])  # P(0) × P(14), in 36ths
    assert_allclose(dice.posterior([0, 14]), odds / odds.sum())
    assert dice.buhlmann([0, 14]) == pytest.approx(2 / 13 * 7 + 11 / 13 * 2)


def test_aratas_sixty_posterior_means(case, book):
    printed = case(ARATA, "expected_posterior")
    table = book.compare(printed["claims"], exposure=100)
    assert book.k == pytest.approx(50)
    assert_allclose(100 * table["bayes"], printed["posterior_mean"], atol=1e-5, rtol=0)
    assert_allclose(table["probability"], printed["probability"], atol=1e-5, rtol=0)
    assert_allclose(100 * table["buhlmann"], printed["buhlmann_estimate_computed"], rtol=1e-9)


def test_aratas_squared_errors_and_best_weights(case, book):
    printed = case(ARATA, "expected_squared_error")
    errors = 100**2 * book.squared_error(printed["z"], range(61), exposure=100)
    assert_allclose(errors, printed["squared_error"], atol=1e-4, rtol=0)
    assert book.best_credibility(range(200), exposure=100) == pytest.approx(2 / 3)
    assert round(book.best_credibility(range(26), exposure=100), 4) == 0.7144


@given(st.lists(st.integers(1, 40), min_size=2, max_size=5, unique=True), st.floats(0.5, 20))
def test_buhlmann_is_the_best_line_through_bayes_and_both_are_unbiased(tenths, exposure):
    mix = RiskMix.poisson(np.array(tenths) / 10, weights=range(1, len(tenths) + 1))
    table = mix.compare(range(250), exposure=exposure)
    assert_allclose(table["probability"] @ table[["bayes", "buhlmann"]], mix.collective)
    best = mix.best_credibility(range(250), exposure=exposure)
    assert best == pytest.approx(mix.credibility(exposure))


def test_limits_of_credibility(book):
    assert RiskMix([0.1] * 7, 1).k == np.inf
    assert RiskMix([0.1] * 7, 0).credibility(1000) == 0
    assert RiskMix([1, 2], 0).credibility(1) == 1
    assert book.buhlmann([]) == book.buhlmann(0, exposure=0) == book.collective
    assert book.bayes([]) == pytest.approx(book.collective)


def test_a_long_record_does_not_underflow_and_may_be_split(book):
    assert book.bayes(300_000, exposure=1e6) == pytest.approx(0.30)
    assert book.bayes([3, 9], exposure=[25, 15]) == pytest.approx(book.bayes(12, exposure=40))


def test_a_mix_pickles_and_prints(book):
    assert pickle.loads(pickle.dumps(book)).bayes(2) == book.bayes(2)
    assert "k 50" in repr(book)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RiskMix([1, 2], [1, 1]).bayes(1), "whole distribution"),
        (lambda: RiskMix([1, 2], [1, -1]), "variances must be at least 0"),
        (lambda: RiskMix([1, 2], 1, weights=[0, 0]), "all zero"),
        (lambda: RiskMix.poisson([1, 2]).bayes(0.5), "claim count"),
        (lambda: RiskMix.poisson([1, 2]).buhlmann(1, exposure=0), "where exposure is 0"),
        (lambda: RiskMix.discrete([0, 1], [[0.5, 0.4]]), "must be 1"),
        (lambda: RiskMix.discrete([0, 1], [0.5, 0.5]), "a row for each type"),
        (lambda: RiskMix.discrete([0, 1], [[0.5, 0.5]]).bayes(3), "No type of risk"),
        (lambda: RiskMix.discrete([0, 1], [[0.5, 0.5]]).bayes(1, exposure=2), "one outcome"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
