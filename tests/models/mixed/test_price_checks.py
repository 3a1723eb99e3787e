"""Where a mixed model's price is wrong against the truth, it says so; elsewhere it is quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest

import glmrate as gr

SHORT = {"chains": 1, "draws": 200, "tune": 150, "random_state": 0, "progress": False}


def fitted(model, book):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(book)


def says(model, words):
    return any(words in text for text in model.warnings_)


def skew_book(seed, spread, by_frequency):
    """Three rows to a group. Losses are lognormal, and `truth` is each row's mean."""
    rng, group = np.random.default_rng(seed), np.arange(18_000) // 3
    truth = rng.lognormal(-(spread**2) / 2, spread, 6_000)[group]
    if by_frequency:
        truth *= 0.3
        rows = np.arange(len(group)).repeat(rng.poisson(truth))
        y = np.bincount(rows, rng.lognormal(-0.845, 1.3, len(rows)), len(group))
    else:
        y = truth * rng.lognormal(-0.845, 1.3, len(group))
    return pd.DataFrame({"g": group, "y": y, "truth": truth})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "spread"), [("gamma", 0.7), (gr.Tweedie(1.6), 0.7), (gr.Tweedie(1.6), 1)]
)
def test_overpriced_good_groups_are_warned_of(family, spread, seed):
    book = skew_book(seed, spread, family != "gamma")
    model = fitted(gr.GLMM("y ~ (1 | g)", family=family), book)
    price = model.predict(book)
    is_good = price <= np.median(price)
    assert price[is_good].sum() / price.sum() > 1.1 * book.truth[is_good].sum() / book.truth.sum()
    assert says(model, "better experience are overpriced")


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_are_less_skew_are_priced_without_a_warning(seed):
    assert not gr.GLMM("y ~ (1 | g)", family="gamma").fit(skew_book(seed, 0.3, False)).warnings_


def test_a_new_group_far_from_a_small_book_is_warned_of():
    book = {
        "g": list("abc") * 4,
        "years": [1, 1, 10] * 4,
        "y": [1, 2, 2, 2, 1, 3, 1, 0, 2, 1, 2, 3],
    }
    with pytest.warns(gr.RatingWarning, match="new groups of 'g'.*too few"):
        model = gr.GLMM("y ~ (1 | g)", exposure="years", mixing="gamma").fit(book)
    assert model.predict_rate({"g": "new"}) > 1.5 * sum(book["y"]) / sum(book["years"])


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_settle_a_binomial_end_the_search(seed):
    book = pd.DataFrame({"g": np.arange(12) % 6, "x": np.random.default_rng(seed).normal(size=12)})
    with pytest.warns(gr.RatingWarning, match="no limit on the variance of 'g'"):
        model = gr.GLMM("y ~ x + (1 | g)", family="binomial").fit(book.assign(y=book.g % 2))
    assert model.n_iter_ < 20


@pytest.mark.parametrize("kind", ["GLMM", "BayesianGLM"])
def test_shuffled_postcodes_that_large_losses_make_dear_are_warned_of(portfolio, kind):
    if kind == "BayesianGLM":
        pytest.importorskip("pymc")
    book = portfolio("beMTPL97").query("nclaims > 0")
    options = {"family": "gamma", "exposure": "nclaims"} | (SHORT if kind != "GLMM" else {})
    model = getattr(gr, kind)("amount ~ (1 | postcode)", **options)
    shuffled = book.assign(postcode=np.random.default_rng(2).permutation(book.postcode))
    rates = fitted(model, shuffled).predict_rate(shuffled)
    assert rates.max() > 1.15 * rates.mean()
    assert says(model, "Large losses alone")
    if kind == "GLMM":
        assert not model.fit(book).warnings_


def test_a_posterior_warns_of_new_groups_where_risks_are_not_lognormal():
    pytest.importorskip("pymc")
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"g": np.arange(600), "y": rng.poisson(10 * rng.gamma(0.5, 2, 600))})
    model = fitted(gr.BayesianGLM("y ~ (1 | g)", **SHORT), book)
    assert model.predict({"g": -1}) > 1.25 * book.y.mean()
    assert says(model, "Priced as new groups of 'g'")


def test_weights_that_rescale_the_claims_do_not_erase_the_groups_in_silence():
    book = {"g": list("abcdef"), "years": [100] * 6, "y": [10, 10, 10, 30, 30, 30]}
    model = gr.GLMM("y ~ (1 | g)", exposure="years")
    assert np.ptp(model.fit(book).predict_rate(book)) > 0.1
    with pytest.warns(gr.RatingWarning, match="scale of the weights sets the strength of 'g'"):
        model.fit(book, sample_weight=np.full(6, 1 / 60))
