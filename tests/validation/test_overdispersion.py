import dataclasses
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import glmrate as gr


def assert_same(a, b):
    assert dataclasses.asdict(a) == pytest.approx(dataclasses.asdict(b))


def test_venezians_california_drivers(case):
    groups = case("venezian_overdispersion", "data").merge(
        case("venezian_overdispersion", "expected")
    )
    tests = pd.DataFrame(
        gr.excess_variance_test_from_stats(
            mean=g.mean_accidents, variance=g.mean_accidents + g.excess_variance, n_rows=g.drivers
        )
        for g in groups.itertuples()
    )
    assert len(tests) == 26
    np.testing.assert_allclose(tests.z, groups.z_printed, atol=0.05)
    np.testing.assert_allclose(tests.theta, groups.negative_binomial_shape_computed, rtol=1e-8)
    assert groups.age_group[tests.p_value > 0.025].tolist() == ["71-75", "71-75"]


def test_counts_moments_and_a_table_of_counts_agree():
    y = np.repeat([0, 1, 2, 5], [80, 15, 4, 1])
    test = gr.excess_variance_test(y)
    assert test.z == pytest.approx((y.var(ddof=1) / y.mean() - 1) * math.sqrt(50))
    assert test.p_value == pytest.approx(stats.norm.sf(test.z), rel=1e-10, abs=0)
    for other in [
        gr.excess_variance_test_from_stats(mean=y.mean(), variance=y.var(ddof=1), n_rows=100),
        gr.excess_variance_test([0, 1, 2, 5], n_policies=[80, 15, 4, 1]),
        gr.excess_variance_test(pl.Series(y), exposure=3),
        gr.excess_variance_test(pd.Series(y), np.full(100, y.mean()), n_parameters=1),
        gr.excess_variance_test([*y, 0], exposure=[1] * 100 + [0]),
    ]:
        assert_same(other, test)


def test_with_a_model_it_is_statsmodels_dean_test():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=500))
    y = rng.poisson(np.exp(X @ [0, 0.5]) * rng.gamma(3, 1 / 3, 500))
    fit = sm.Poisson(y, X).fit(disp=False)
    dean = fit.get_diagnostic().test_dispersion()
    assert dean.method[1] == "Dean B"
    assert gr.excess_variance_test(y, fit.predict()).z == pytest.approx(dean.statistic[1])


def test_unequal_exposure_alone_is_not_overdispersion():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.05, 2, 2000)
    books = rng.poisson(0.5 * exposure, (400, 2000))
    z = [gr.excess_variance_test(y, exposure=exposure).z for y in books]
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert gr.excess_variance_test(books[0]).z > 2


def test_theta_is_the_shape_of_the_mixing_gamma():
    rng = np.random.default_rng(0)
    expected = rng.uniform(0.1, 2, 200_000)
    y = rng.poisson(expected * rng.gamma(2, 1 / 2, len(expected)))
    assert gr.excess_variance_test(y, expected).theta == pytest.approx(2, rel=0.03)
    assert gr.excess_variance_test([1, 1, 1, 0]).theta == math.inf


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0, 0.5], {}, "not a whole count in 1 row"),
        ([1, -1], {}, "negative"),
        ([1, None], {}, "missing"),
        ([0, 0], {}, "no claims"),
        ([], {}, "y_true is empty"),
        ([[1, 2]], {}, "one value for each row"),
        ([1, 2], {"y_pred": [1]}, "y_pred has 1 value, but y_true has 2"),
        ([1, 2], {"exposure": [0, 1]}, "claims where exposure is zero"),
        ([1, 2], {"y_pred": [1, 1], "exposure": [1, 1]}, "not both"),
        ([1, 2], {"y_pred": [1, 1], "n_parameters": 2}, "below 2"),
        ([1, 2], {"n_parameters": 1}, "Give y_pred too"),
        (pd.Series([1, 2]), {"y_pred": pd.Series([2, 1], index=[1, 0])}, "different orders"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        gr.excess_variance_test(y, **options)


@pytest.mark.parametrize("fault", [{"mean": 0}, {"variance": -1}, {"n_rows": 1}, {"n_rows": 2.5}])
def test_impossible_moments_are_refused(fault):
    with pytest.raises(gr.DataError, match=next(iter(fault))):
        gr.excess_variance_test_from_stats(**{"mean": 1, "variance": 1, "n_rows": 9} | fault)
