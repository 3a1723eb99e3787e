import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmrate as gr
from glmrate.engine.families.power import Gamma, Lognormal
from glmrate.engine.simulation import Amounts, Compound, Counts, Successes, Sum, run_trials

ONE = np.ones(1)


def trials(outcome, n=20_000, threads=1):
    return run_trials(outcome, n, np.random.default_rng(1), threads)


def assert_counts_follow(totals, chances):
    """Kolmogorov's distance, against its 0.1% point."""
    observed = np.bincount(totals.astype(int), minlength=len(chances))[: len(chances)]
    distance = np.abs(np.cumsum(observed / len(totals) - chances)).max()
    assert distance < 1.95 / np.sqrt(len(totals))


def convolved(distributions):
    chances = np.array([1.0])
    for distribution in distributions:
        chances = np.convolve(chances, distribution.pmf(np.arange(200)))[:200]
    return chances


def test_rare_and_common_negative_binomials_add_up_to_their_convolution():
    mean, excess = np.array([0.05, 0.3, 0.5, 4.0, 0.0]), np.array([0.5, 3.0, 2.0, 1.0, 0.0])
    parts = [stats.nbinom(m / e, 1 / (1 + e)) for m, e in zip(mean[:4], excess, strict=False)]
    assert_counts_follow(trials(Counts(mean, excess)), convolved(parts))


def test_rare_and_common_binomials_add_up_to_their_convolution():
    chance, n = np.array([0.39, 0.35, 0.3, 0.02, 0.9, 1.0, 0.2]), np.array([1, 1, 1, 1, 1, 1, 7])
    assert_counts_follow(trials(Successes(chance, n)), convolved(map(stats.binom, n, chance)))


def test_overdispersed_successes_are_beta_binomial():
    totals = trials(Successes(0.25 * ONE, np.array([21]), dispersion=5.0))
    assert_counts_follow(totals, convolved([stats.betabinom(21, 1, 3)]))


@pytest.mark.parametrize("rows", [1, 4000])
def test_compound_lognormal_has_the_bounds_of_aratas_example(rows):
    """Arata (1981): 1,000 claims of cv 3. The bounds are the distribution's own, by FFT."""
    counts = Counts(np.full(rows, 1000 / rows), np.zeros(rows))
    sizes = Amounts(Lognormal(), np.full(rows, 5000.0), np.ones(rows), np.log(1 + 3**2))
    outcome = Compound(counts, sizes)
    result = gr.Simulation(trials(outcome, 10_000), outcome.expected)
    assert result.expected == pytest.approx(5e6)
    assert_allclose(result.bounds(0.8), [-0.117, 0.126], atol=0.006)
    assert_allclose(result.bounds(0.9), [-0.145, 0.173], atol=0.008)
    assert_allclose(result.bounds(0.95), [-0.168, 0.218], atol=0.012)


def test_a_sum_of_compounds_has_the_moments_of_its_parts():
    mean, size = np.array([0.1, 0.3, 6.0]), np.array([900.0, 400.0, 50.0])
    sizes = Amounts(Gamma(), size, np.ones(3), 0.5)
    first = Compound(Counts(mean, np.full(3, 0.4)), sizes)
    chance = mean / 10
    second = Compound(Successes(chance, np.ones(3, int)), sizes)
    outcome = Sum([first, second], times=2.0)
    totals = trials(outcome, 100_000)
    assert outcome.expected == pytest.approx(2.2 * mean @ size)
    assert totals.mean() == pytest.approx(outcome.expected, rel=0.01)
    variance = (mean * (0.5 + 1.4) + chance * (0.5 + 1 - chance)) @ size**2
    assert totals.var() == pytest.approx(4 * variance, rel=0.04)


def test_threads_do_not_change_the_totals():
    outcome = Counts(np.linspace(0, 1, 50), np.linspace(0, 2, 50))
    assert_array_equal(trials(outcome, 5000, threads=3), trials(outcome, 5000))


@pytest.mark.parametrize("rows", [1, 20_000])
def test_memory_does_not_grow_with_claims_times_trials(rows):
    """The ten million claims would take 80 MB."""
    sizes = Amounts(Lognormal(), np.ones(rows), np.ones(rows), 1.0)
    tracemalloc.start()
    trials(Compound(Counts(np.full(rows, 5000 / rows), np.zeros(rows)), sizes), 2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6
