import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import glmrate as gr
from glmrate.ratemaking import SeverityCurve, fit_severity, rank_severity

CLAIMS = stats.lognorm(1.2, scale=2000).rvs(800, random_state=4)


def test_the_lognormal_fit_is_the_moments_of_the_logarithms():
    fit, logs, n = fit_severity(CLAIMS, "lognormal"), np.log(CLAIMS), len(CLAIMS)
    assert_allclose(list(fit.parameters.values()), [logs.mean(), logs.std()], rtol=1e-6)
    assert_allclose(list(fit.std_errors.values()), logs.std() / np.sqrt([n, 2 * n]), rtol=1e-4)
    log_likelihood = stats.lognorm(logs.std(), scale=np.exp(logs.mean())).logpdf(CLAIMS).sum()
    assert_allclose([fit.aic, fit.bic], np.array([4, 2 * np.log(n)]) - 2 * log_likelihood)


def test_complete_claims_give_the_classical_distances():
    fit = fit_severity(CLAIMS, "lognormal")
    assert fit.ks == pytest.approx(stats.kstest(CLAIMS, fit.to_scipy().cdf).statistic)
    u, n = np.sort(fit.to_scipy().cdf(CLAIMS)), len(CLAIMS)
    assert fit.ad == pytest.approx(-n - np.mean(np.arange(1, 2 * n, 2) * np.log(u * (1 - u[::-1]))))


def test_distances_between_a_deductible_and_a_limit_follow_their_definitions():
    claims = np.array([120, 150, 150, 260, 400, 500, 500])
    fit = fit_severity(claims, "exponential", deductible=100, limit=500)
    fitted = stats.expon(100, fit.parameters["theta"])

    def gap(x):
        return np.mean(claims <= x) - fitted.cdf(x)

    def weighted(x):
        return gap(x) ** 2 / fitted.cdf(x) / fitted.sf(x) * fitted.pdf(x)

    assert fit.ad == pytest.approx(7 * integrate.quad(weighted, 100, 500, points=claims)[0])
    assert fit.ks == pytest.approx(max(abs(gap(x)) for x in [*claims - 1e-9, *claims[:5]]))


def test_capped_claims_match_scipys_censored_fit():
    capped = np.minimum(CLAIMS, 5000)
    censored = stats.CensoredData.right_censored(capped, capped == 5000)
    tau, _, theta = stats.weibull_min.fit(censored, floc=0)
    fit = fit_severity(capped, "weibull", limit=5000)
    assert fit.parameters == pytest.approx({"tau": tau, "theta": theta}, rel=1e-4)


def test_a_limit_far_out_in_a_light_tail_still_counts():
    options = {"limit": 1e6, "counts": [5000, 5000, 1], "fixed": {"alpha": 1}}
    fit = fit_severity([100, 200, 1e6], "gamma", **options)
    assert fit.parameters["theta"] == pytest.approx(250, rel=1e-5)


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(2)
    loss = SeverityCurve("burr", alpha=2, gamma=1.5, theta=3000).to_scipy().rvs(4000, rng)
    deductible, limit = rng.choice([0, 500, 2000], 4000), rng.choice([5000, 20_000, np.inf], 4000)
    seen = loss > deductible
    return np.minimum(loss, limit)[seen], deductible[seen], limit[seen]


def test_each_claims_own_deductible_and_limit_recover_the_truth(policies):
    loss, deductible, limit = policies
    fit = fit_severity(loss, "burr", deductible=deductible, limit=limit)
    for name, truth in {"alpha": 2, "gamma": 1.5, "theta": 3000}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.std_errors[name] < truth
    assert fit.ks < 1.36 / np.sqrt(len(loss))
    assert fit.actual_to_expected == pytest.approx(1, abs=0.02)


def test_the_exponential_fit_is_payments_over_uncapped_claims_on_either_basis(policies):
    loss, deductible, limit = policies
    paid = loss - deductible
    ground_up = fit_severity(loss, "exponential", deductible=deductible, limit=limit)
    net = fit_severity(
        paid, "exponential", deductible=deductible, limit=limit - deductible, basis="payment"
    )
    assert_allclose([ground_up.mean(), net.mean()], paid.sum() / (loss < limit).sum(), rtol=1e-6)


def test_counts_are_repeated_claims_and_units_do_not_matter():
    counts = np.arange(len(CLAIMS)) % 3
    counted = fit_severity(CLAIMS, "inverse_gaussian", counts=counts)
    repeated = fit_severity(np.repeat(CLAIMS, counts) * 1e6, "inverse_gaussian")
    assert counted.scaled(1e6).parameters == pytest.approx(repeated.parameters, rel=1e-5)
    assert_allclose([counted.n_claims, counted.ad], [repeated.n_claims, repeated.ad], rtol=1e-4)


def test_the_true_family_ranks_first_and_a_wider_family_never_fits_worse():
    ranking = rank_severity(CLAIMS, by="bic")
    assert ranking.best.family == ranking.table.index[0] == "lognormal"
    assert ranking.table["bic"].is_monotonic_increasing
    fit = ranking.table["log_likelihood"]
    assert fit["burr"] >= fit[["pareto", "loglogistic", "paralogistic", "weibull"]].max()
    assert fit["beta_prime"] >= fit[["pareto", "gamma", "inverse_gamma"]].max()
    assert fit["inverse_burr"] >= fit[["loglogistic", "inverse_weibull"]].max()


def test_a_family_that_runs_to_its_limit_says_so():
    with pytest.warns(gr.RatingWarning, match="no clear maximum"):
        fit = fit_severity(np.arange(100, 200), "pareto")  # lighter than any Pareto
    assert not fit.converged
    assert np.isnan(fit.std_errors["alpha"])


def test_french_motor_claims_fit_best_a_curve_that_misses_their_mean(portfolio):
    claims = portfolio("freMTPL2sev")["ClaimAmount"]
    with pytest.warns(gr.RatingWarning, match="pay 2,278.54 on average, but the lognormal"):
        ranking = rank_severity(claims, families=["gamma", "lognormal"])
    alpha, _, theta = stats.gamma.fit(claims, floc=0)
    gamma = ranking.fits["gamma"]
    assert gamma.parameters == pytest.approx({"alpha": alpha, "theta": theta}, rel=1e-5)
    assert gamma.ad < 1e4  # its survival function underflows at the largest claim


def test_large_french_claims_are_a_single_pareto_that_other_families_only_approach(portfolio):
    claims = portfolio("freMTPL2sev").query("ClaimAmount > 10_000")["ClaimAmount"]
    capped = np.minimum(claims, 1e6)
    families = ["inverse_gaussian", "pareto", "single_pareto"]
    ranking = rank_severity(capped, families=families, deductible=10_000, limit=1e6)
    assert ranking.table.index.tolist() == families[::-1]
    assert ranking.table["converged"].tolist() == [True, False, False]
    hill = (claims < 1e6).sum() / np.log(capped / 10_000).sum()
    assert ranking.best.parameters["alpha"] == pytest.approx(hill, rel=1e-6)


@pytest.mark.parametrize(
    ("losses", "family", "options", "message"),
    [
        ([0, 5, 9], "gamma", {}, "above 0"),
        ([], "gamma", {}, "empty"),
        ([5, 5, 5], "gamma", {}, "1 distinct size"),
        ([5, 5], "exponential", {"limit": 5}, "0 distinct sizes"),
        ([2, 5, 9], "gamma", {"deductible": 3}, 'basis="payment"'),
        ([2, 5, 9], "gamma", {"limit": 6}, "exceed their limit in 1 row"),
        ([2, 5, 9], "gamma", {"limit": [9, np.nan, 9]}, "inf for none"),
        ([2, 5, 9], "gamma", {"counts": 0}, "all zero"),
        ([2, 5, 9], "gamma", {"fixed": {"shape": 1}}, "fixed may hold"),
        ([2, 5, 9], "single_pareto", {}, "known threshold"),
        ([2, 5, 9], "single_pareto", {"fixed": {"theta": 3}}, "can give these claims"),
    ],
)
def test_bad_input(losses, family, options, message):
    with pytest.raises(ValueError, match=message):
        fit_severity(losses, family, **options)
