import numpy as np
from numpy.testing import assert_allclose

from glmrate.engine.classical.fixed_point import PLAIN_STEPS, iterate


def test_a_slow_iteration_starts_plainly_and_is_then_hurried_to_the_same_limit():
    rates = np.array([0.9999, 0.99, 0.5])
    path = iterate(lambda x: 1 + rates * (x - 1), np.zeros(3), max_iter=100, tol=1e-12)
    steps = np.arange(PLAIN_STEPS + 1)[:, None]
    assert_allclose(path.points[: PLAIN_STEPS + 1], 1 - rates**steps, atol=1e-14)
    assert path.converged
    assert_allclose(path.points[-1], 1, rtol=1e-7)


def test_an_iteration_without_a_limit_is_not_reported_as_converged():
    path = iterate(lambda x: x + 1, np.zeros(2), max_iter=50, tol=1e-9)
    assert not path.converged
    assert len(path.changes) == 50


def test_an_overflow_stops_at_the_last_finite_point():
    path = iterate(np.exp, np.ones(1), max_iter=50, tol=1e-9)
    assert not path.converged
    assert np.isfinite(path.points).all()
