"""The GLMM's prices against a simulation's truth and real books, where groups are thin or noise."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import mean_tweedie_deviance

import glmrate as gr

BOTH = "x + (1 | policy) + (1 | other)"


def simulate(seed, *, policies=6000, base=0.15, variance=0.6, others=0, nested=True, gamma=False):
    """Three years of each policy. `rate` is the truth, and `mean` is that of a new policy."""
    rng, policy = np.random.default_rng(seed), np.arange(3 * policies) // 3

    def effects(variance, size):
        if gamma:
            return rng.gamma(1 / variance, variance, size)
        return rng.lognormal(-variance / 2, variance**0.5, size)

    book = pd.DataFrame({"policy": policy, "x": rng.normal(size=len(policy)), "other": 0})
    book["years"], book["mean"] = rng.uniform(0.5, 1, len(book)), base * np.exp(0.3 * book.x)
    if others:
        book["other"] = policy % others if nested else rng.integers(others, size=len(book))
        book["mean"] *= effects(0.2, others)[book.other]
    book["rate"] = rate = book["mean"] * effects(variance, policies)[policy]
    book["claims"] = rng.poisson(rate * book.years)
    book["claimed"], book["hit"] = book.claims > 0, rng.random(len(book)) < rate / (1 + rate)
    book["mixed"] = rng.poisson(rate * book.years * rng.gamma(2, 0.5, len(book)))
    book["loss"] = rng.gamma(rng.poisson(book.years * rate**0.5), rate**0.5)
    book["size"] = rate * rng.lognormal(-0.5, 1, len(book))
    book["gamma_size"] = rate * rng.gamma(1, 1, len(book))
    return book


def check_variances(model, truth):
    table = model._variance_table
    assert (table.std_error < 0.07).all()
    assert (abs(table.variance - truth) < 3.5 * table.std_error).all()


def check_prices(model, book, response, truth):
    """The book balances, and new, good and bad policies each cost what they truly do."""
    price, total = model.predict(book), book[response].sum()
    assert_allclose(price.sum(), total, rtol=0.02)
    assert_allclose(model.predict(book.assign(policy=-1)).sum(), total, rtol=0.03)
    experience = book.groupby("policy")[response].transform("sum")
    is_low = experience <= experience.median()
    for part in (is_low, ~is_low):
        assert_allclose(price[part].sum(), truth[part].sum(), rtol=0.1)  # 3 standard errors
    assert np.isfinite([model.log_likelihood_, model.aic_]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_small_variance_on_a_tenth_of_a_claim_is_not_inflated(seed):
    book = simulate(seed, policies=20_000, base=0.045, variance=0.25)
    model = gr.GLMM("claims ~ x + (1 | policy)", exposure="years").fit(book)
    assert model.method_ == "quadrature"
    assert abs(model.variances_["policy"] - 0.25) < 0.2
    assert_allclose(model.predict(book.assign(policy=-1)).sum(), book.claims.sum(), rtol=0.005)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("response", "options", "method"),
    [
        ("mixed", {"family": "negative_binomial"}, "quadrature"),
        ("claimed", {"family": "binomial"}, "quadrature"),
        ("hit", {"family": "binomial", "exposure": None}, "quadrature"),
        ("loss", {"family": gr.Tweedie(1.5)}, "quadrature"),
        ("gamma_size", {"family": "gamma", "exposure": None}, "quadrature"),
    ],
)
def test_each_family_prices_thin_groups_at_their_cost(response, options, method, seed):
    book = simulate(seed, policies=4000, base=0.5)
    model = gr.GLMM(f"{response} ~ x + (1 | policy)", **{"exposure": "years"} | options).fit(book)
    truth = {
        "claimed": -np.expm1(-book.rate * book.years),
        "hit": special.expit(np.log(book.rate)),
        "gamma_size": book.rate,
    }.get(response, book.rate * book.years)
    assert model.method_ == method
    assert_allclose(model.variances_["policy"], 0.6, rtol=0.3)
    check_prices(model, book, response, truth)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("response", "options"),
    [("mixed", {"dispersion": "pearson", "exposure": "years"}), ("size", {"family": "gamma"})],
)
@pytest.mark.filterwarnings("ignore:.*better experience are overpriced")
def test_rows_of_no_family_get_the_best_linear_price(response, options, seed):
    book = simulate(seed, base=0.5, variance=0.3)
    model = gr.GLMM(f"{response} ~ x + (1 | policy)", **options).fit(book)
    new = model.predict_rate(book.assign(policy=-1))
    assert model.method_ == "credibility"
    assert_allclose(new.sum(), book["mean"].sum(), rtol=0.04)
    assert_allclose(model.predict(book).sum(), book[response].sum(), rtol=0.01)
    slope = np.polyfit(model.predict_rate(book) / new, book.rate / book["mean"], 1)[0]
    assert_allclose([slope, model.variances_["policy"] / 0.3], 1, atol=0.2)
    assert np.isfinite(model.aic_)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("others", "nested", "mixing"),
    [
        (40, True, "normal"),
        (40, False, "normal"),
        (3000, True, "normal"),
        (40, True, "gamma"),
        (40, False, "gamma"),
    ],
)
def test_a_thin_factor_beside_another(others, nested, mixing, seed):
    book = simulate(seed, base=0.3, others=others, nested=nested, gamma=mixing == "gamma")
    model = gr.GLMM(f"claims ~ {BOTH}", exposure="years", mixing=mixing).fit(book)
    check_variances(model, [0.6, 0.2])
    check_prices(model, book, "claims", book.rate * book.years)
    new = book.assign(policy=-1)
    if others < 100:  # a new policy is priced from its region
        assert np.std(np.log(model.predict_rate(new) / book["mean"])) < 0.2  # 0.45 if not
    ends = model.predict_interval(book.assign(years=1), confidence=0.9)
    assert 0.8 < book.rate.between(ends.ci_low, ends.ci_high).mean() < 0.95
    assert_allclose(model.to_plan().predict(new), model.predict(new))


@pytest.mark.parametrize("seed", range(2))
def test_thin_losses_within_regions(seed):
    book = simulate(seed, base=0.5, others=40)
    model = gr.GLMM(f"loss ~ {BOTH}", exposure="years", family=gr.Tweedie(1.5)).fit(book)
    check_variances(model, [0.6, 0.2])
    assert_allclose(model.dispersion_, 2, rtol=0.12)
    check_prices(model, book, "loss", book.rate * book.years)
    assert_allclose(model.to_plan().predict(book), model.predict(book))


@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_the_other_methods_say_that_they_break_down(method):
    model = gr.GLMM("claims ~ x + (1 | policy)", exposure="years", method=method)
    with pytest.warns(gr.RatingWarning):
        model.fit(simulate(0))
    assert re.search('too thin.*Use method="auto"', model.warnings_[0])
    with pytest.warns(gr.RatingWarning):
        model.fit(simulate(0, base=0.03, variance=2))
    assert model.warnings_[0].startswith("Priced as new groups of 'policy'")


def test_skewed_risks_warn_of_new_groups_and_gamma_mixing_prices_them():
    book = simulate(0, policies=1500, base=4, variance=2, gamma=True)
    model = gr.GLMM("claims ~ x + (1 | policy)", exposure="years")
    with pytest.warns(gr.RatingWarning, match="new groups of 'policy'.*mixing=\"gamma\""):
        model.fit(book)
    model.set_params(mixing="gamma").fit(book)
    assert_allclose(model.variances_["policy"], 2, rtol=0.1)
    check_prices(model, book, "claims", book.rate * book.years)


@pytest.mark.parametrize("groups", [100, 2000])
@pytest.mark.filterwarnings("ignore:Large losses alone")
def test_heavy_tails_are_not_taken_for_groups(groups):
    spreads = []
    for seed in range(5):
        rng, n = np.random.default_rng(seed), 6000
        book = pd.DataFrame({"loss": rng.lognormal(7, 1.4, n), "g": rng.integers(groups, size=n)})
        model = gr.GLMM("loss ~ (1 | g)", family="gamma").fit(book)
        spreads.append(np.std(model.predict(book)) / book.loss.mean())
        error = book.loss.std() / book.loss.mean() / n**0.5
        assert_allclose(model.coef_table().std_error, error, rtol=0.2)
    assert np.median(spreads) < 0.03
    with pytest.warns(gr.RatingWarning, match="heavier tail than the Gamma"):
        model.set_params(method="laplace").fit(book)
    assert np.std(model.predict(book)) / book.loss.mean() > 0.1


def test_one_row_for_each_tweedie_group_is_said_to_rest_on_the_likelihood():
    book = simulate(0, policies=1500, base=1)[::3]
    with pytest.warns(gr.RatingWarning, match="has one row"):
        gr.GLMM("loss ~ (1 | policy)", family=gr.Tweedie(1.5), exposure="years").fit(book)


@pytest.mark.parametrize("guarantee", ["Damage", "Fire", "Other", "Theft", "TPL", "Windscreen"])
def test_a_new_french_policy_costs_the_books_mean(portfolio, guarantee):
    book = portfolio("fremotor1freq0304a")
    model = gr.GLMM(f"{guarantee} ~ (1 | IDpol)").fit(book)
    assert_allclose(model.to_plan().predict({"IDpol": ["new"]}), book[guarantee].mean(), rtol=0.06)
    assert_allclose(model.predict(book).sum(), book[guarantee].sum(), rtol=0.02)


@pytest.mark.parametrize(
    ("response", "exposure", "power"),
    [("nclaims", "expo", 1), ("amount", "nclaims", 2), ("amount", "expo", 1.6)],
)
@pytest.mark.filterwarnings("ignore:Large losses alone")
def test_belgian_postcodes_earn_nothing_shuffled_and_cost_nothing_real(
    portfolio, response, exposure, power
):
    book = portfolio("beMTPL97")[["nclaims", "amount", "expo", "postcode"]]
    book = book[book[exposure] > 0]
    family = "poisson" if power == 1 else gr.Tweedie(power)
    model, flat = gr.GLMM(f"{response} ~ (1 | postcode)", family=family, exposure=exposure), 0
    for seed in range(10):
        model.fit(book.assign(postcode=np.random.default_rng(seed).permutation(book.postcode)))
        flat += (model.random_effects().relativity - 1).abs().max() < 0.15
    assert flat >= 8
    train, test = book[::2], book[1::2]
    mean = np.full(len(test), train[response].sum() / train[exposure].sum())
    with_them, without = (
        mean_tweedie_deviance(
            test[response] / test[exposure], rate, sample_weight=test[exposure], power=power
        )
        for rate in (model.fit(train).predict_rate(test), mean)
    )
    assert with_them < 1.005 * without


def test_wisconsin_severity_balances(portfolio):
    book = portfolio("lgpif_coverages").query("CoverageBC > 0 and FreqBC > 0 and ClaimBC > 0")
    formula = "ClaimBC ~ log(CoverageBC) + lnDeductBC + (1 | PolicyNum)"
    model = gr.GLMM(formula, family="gamma", exposure="FreqBC").fit(book)
    assert_allclose(model.predict(book).sum(), book.ClaimBC.sum(), rtol=0.02)
