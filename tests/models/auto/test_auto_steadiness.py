"""What must not move an AutoGLM's prices: the seed, and one odd row."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import glmrate as gr

FOUR = "age + value + zone + sporty"


def auto(formula, **options):
    return gr.AutoGLM(formula, **{"exposure": "years", "verbose": False} | options)


def moves(model, book, row, response, amount):
    """Each price after over before, once an amount is added to one row, less the total's rise."""
    before, odd = model.fit(book).predict(book), book.copy()
    odd.loc[row, response] += amount
    return model.fit(odd).predict(book) / before / (odd[response].sum() / book[response].sum())


def test_the_seed_and_the_folds_measure_the_plan_but_move_no_price(small):
    first, second = (
        auto(f"claims ~ {FOUR} + noise", random_state=seed, cv=cv).fit(small)
        for seed, cv in [(0, 5), (1, 3)]
    )
    assert_array_equal(first.predict(small), second.predict(small))
    assert (first.size_path_.cv_deviance != second.size_path_.cv_deviance).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("response", "family"), [("loss", gr.Tweedie(1.5)), ("amount", "gamma")])
def test_one_huge_loss_raises_the_base_rate_and_no_cell(simulated, response, family, seed):
    book = simulated(15_000, seed)
    unlucky = book.index[(book.age == 21) & book.claimed][0]
    model = auto(f"{response} ~ {FOUR}", family=family)
    ratios = moves(model, book, unlucky, response, book[response].sum() / 4)
    assert np.abs(ratios - 1).max() < 0.15  # with no cap, the Tweedie gives 13 in its own row


@pytest.mark.parametrize("seed", range(3))
def test_a_dozen_claims_in_one_row_move_no_price(simulated, seed):
    book = simulated(5_000, seed)
    book["claims"] = np.random.default_rng(seed).poisson(book.truth * book.years / 4)
    ratios = moves(auto(f"claims ~ {FOUR} + noise"), book, seed, "claims", 12)
    assert np.abs(ratios - 1).max() < 0.15


@pytest.mark.parametrize("claims", [3, 6])
@pytest.mark.parametrize("end", [np.argmin, np.argmax])
@pytest.mark.parametrize(("name", "n_rows"), [("dataOhlsson", 20_000), ("beMTPL97", 10_000)])
def test_a_few_claims_in_the_cheapest_or_dearest_risk_move_no_other(
    portfolio, name, n_rows, end, claims
):
    formula, years = {
        "dataOhlsson": ("antskad ~ agarald + kon + zon + mcklass + fordald + bonuskl", "duration"),
        "beMTPL97": ("nclaims ~ coverage + ageph + sex + bm + power + agec + fuel", "expo"),
    }[name]
    model = auto(formula, exposure=years, family=gr.Tweedie(1))
    whole = portfolio(name).query(f"{years} > 0")
    for seed in range(3):
        book = whole.sample(n_rows, random_state=seed, ignore_index=True)
        row = end(model.fit(book).predict_rate(book))
        ratios = moves(model, book, row, formula.split()[0], claims)
        assert np.abs(np.delete(ratios, row) - 1).max() < 0.15


@pytest.mark.parametrize("times", [1, 1e6])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("loss", gr.Tweedie(1.5)),
        ("loss", gr.Tweedie("mle")),
        ("amount", "gamma"),
        ("claims", gr.Tweedie(1)),
    ],
)
def test_a_loss_beyond_all_the_rest_warns_and_moves_no_relativity(small, response, family, times):
    model = auto(f"{response} ~ {FOUR}", family=family)
    with pytest.warns(gr.RatingWarning, match="higher for that one row"):
        ratios = moves(model, small, 0, response, round(times * small[response].sum()))
    assert np.abs(ratios - 1).max() < 0.15


@pytest.mark.parametrize("years", [3_650, 1e6])
@pytest.mark.parametrize(("response", "family"), [("claims", "poisson"), ("loss", gr.Tweedie(1.5))])
def test_an_exposure_in_the_wrong_units_warns_and_moves_no_relativity(
    small, response, family, years
):
    model, book = auto(f"{response} ~ {FOUR}", family=family), small.copy()
    book.loc[0, "years"] = years
    before = model.fit(small).predict_rate(small)
    with pytest.warns(gr.RatingWarning) as caught:
        ratios = model.fit(book).predict_rate(small) / before
    (fall,) = re.findall(r"is ([\d.]+)% lower", " ".join(str(w.message) for w in caught))
    assert np.median(ratios) == pytest.approx(1 - float(fall) / 100, rel=0.03, abs=1e-3)
    assert np.abs(ratios / np.median(ratios) - 1).max() < 0.15


def test_an_exposure_in_the_wrong_units_warns_in_a_tiny_book_too(small):
    book = small.head(150).copy()
    book.loc[0, "years"] = 365
    with pytest.warns(gr.RatingWarning, match="lower for that one row"):
        auto(f"claims ~ {FOUR}").fit(book)


def test_the_summary_gives_what_one_large_loss_adds_to_every_price(small):
    model = auto(f"loss ~ {FOUR}", family=gr.Tweedie(1.5))
    assert "that one row" not in " ".join(model.fit(small).summary().split())
    book = small.assign(loss=small.loss + (small.index == 0) * small.loss.sum() / 5)
    found = re.search(r"every price is (.*?)% higher", " ".join(model.fit(book).summary().split()))
    assert float(found[1]) == pytest.approx(20, abs=0.1)


def with_class(small, n_rows, times, seed):
    is_in = small.noise.rank(ascending=False) <= n_rows
    rate = small.truth * np.where(is_in, times, 1) / 3
    return small.assign(fleet=is_in, claims=np.random.default_rng(seed).poisson(rate * small.years))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_rows", "times"), [(25, 30), (400, 3), (2_000, 0.2)])
def test_a_class_that_really_differs_is_not_taken_for_odd_rows(small, n_rows, times, seed):
    book = with_class(small, n_rows, times, seed)
    prices = auto(f"claims ~ {FOUR} + fleet").fit(book).predict(book)
    assert prices[book.fleet].sum() == pytest.approx(book.claims[book.fleet].sum(), rel=0.2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("column", "where"), [("fleet", "True"), ("noise", r"from \[1\.")])
def test_a_class_with_too_few_claims_for_its_discount_is_named(small, column, where, seed):
    book = with_class(small, 450, 0, seed)
    with pytest.warns(gr.RatingWarning, match=f"expected is 0 where {column} is {where}"):
        auto(f"claims ~ {FOUR} + {column}").fit(book)


def test_two_bad_french_rows_make_no_surcharge(portfolio):
    book = portfolio("freMTPL2freq").drop(columns="IDpol")
    worst = book[book.ClaimNb == 11].head(2)
    book = pd.concat([book[book.ClaimNb <= 4].sample(20_000, random_state=1), worst])
    model = auto("ClaimNb ~ .", exposure="Exposure")
    without = model.fit(book.iloc[:-2]).predict_rate(book)
    assert np.abs(model.fit(book).predict_rate(book) / without - 1).max() < 0.15


def test_a_book_of_very_unequal_risks_keeps_its_deductible_and_beats_a_glm(portfolio):
    book = portfolio("lgpif_coverages").query("CoverageBC > 0")
    book = book.assign(entity=book.filter(like="Type").idxmax(axis=1))
    train, test = book[book.Year < 2010], book[book.Year == 2010]
    formula = "FreqBC ~ entity + log(CoverageBC) + lnDeductBC + NoClaimCreditBC"
    model = auto(formula, exposure=None, family=gr.Tweedie(1)).fit(train)
    assert not model.left_out_
    assert model.score(test) > gr.PoissonGLM(formula, dispersion="pearson").fit(train).score(test)
