import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmrate.engine.families.links import Log
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Poisson
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.penalised.active_set import Quadratic, dense_gram
from glmrate.engine.penalised.folds import Folds
from glmrate.engine.penalised.kmeans import cluster_centres


@given(st.integers(0, 10_000), st.integers(1, 25), st.integers(1, 40))
def test_the_minimum_meets_the_optimality_conditions_even_when_singular(seed, width, n_rows):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n_rows, width)) + rng.normal(size=(n_rows, 1)), rng.normal(size=n_rows)
    l1, signs = rng.exponential(0.5, width), rng.integers(-1, 2, width)
    centre = np.abs(rng.normal(size=width)) * signs
    gram, everything = dense_gram(x.T @ x), np.ones(width, bool)
    best = Quadratic(gram, x.T @ (y - x @ centre), centre, l1, signs, everything).minimum()
    score, moved = x.T @ (y - x @ best), best != 0
    assert (best * signs >= 0).all()
    assert_allclose(score[moved], (l1 * np.sign(best))[moved], atol=1e-6)
    assert (np.where(signs, score * signs, np.abs(score))[~moved] <= l1[~moved] + 1e-6).all()


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_groups_are_the_best_of_all_partitions(k):
    rng = np.random.default_rng(k)
    values, weights = rng.normal(size=6), rng.exponential(size=6)

    def error(groups):
        means = np.bincount(groups, weights * values) / np.bincount(groups, weights).clip(1e-99)
        return weights @ (values - means[list(groups)]) ** 2

    best = min(map(error, itertools.product(range(k), repeat=6)))
    centres = cluster_centres(values, weights, k)
    assert weights @ ((values[:, None] - centres) ** 2).min(axis=1) == pytest.approx(best)


def test_folds_keep_groups_together_and_share_out_the_claims():
    groups, y = np.arange(600) // 3, 1.0 * (np.arange(600) % 30 == 0)
    problem = Problem(CodedMatrix([], 600), Observations(y, np.ones(600)), Poisson(), Log())
    folds = Folds(4, groups).assign(problem)
    assert (np.ptp(folds.reshape(-1, 3), axis=1) == 0).all()
    assert np.bincount(folds, y).tolist() == [5] * 4
    assert np.bincount(folds).tolist() == [150] * 4
