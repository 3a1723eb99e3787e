import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import glmrate as gr
from glmrate.dfa import company_value
from glmrate.dfa.company import close_accounts


def table(name):
    return gr.datasets.load_table(f"lommele_sturgis_valuation/{name}")


def test_the_accounts_give_lommele_and_binghams_statements_and_values():
    printed, patterns = table("lommele_statements"), table("lommele_patterns")
    written = 19_316_016 * 0.875 ** np.arange(11)
    unearned = written * 3_691_485 / 19_316_016
    earned = written[1:] - np.diff(unearned)
    lines = {"liability": 0.5975 * 0.78 * earned, "damage": 0.4025 * 0.70 * earned}
    reserves = patterns["opening_reserves_left_solved"].to_numpy() + sum(
        np.convolve(losses, 1 - patterns[f"{line}_paid"])[:10] for line, losses in lines.items()
    )
    incurred, expenses = sum(lines.values()), 0.28 * written[1:]
    paid = incurred - np.diff(np.r_[9_228_962, reserves])
    years = [[0.08] * 10, written[1:] - expenses - paid, earned - expenses - incurred]
    found = close_accounts(
        17_219_126,
        *np.array([*years, reserves + unearned[1:]])[:, None],
        lambda income, year: printed["tax"][year],
        reserves[None] / 2,
    )
    for item in ("investment_income", "dividend", "surplus", "assets"):
        assert_allclose(found[item][0], printed[item], atol=40)

    def value(rate, years=printed):
        return company_value(years["dividend"], rate=rate, final_surplus=years["surplus"][9])

    for row in table("lommele_expected").itertuples():
        assert value(row.rate) == pytest.approx(row.value, abs=2)
        assert value(row.rate, {k: v[0] for k, v in found.items()}) == pytest.approx(
            row.value, abs=40
        )
    assert round(brentq(lambda rate: value(rate) - 4_298_679, 0, 0.5), 3) == 0.153


def test_sturgis_present_values():
    years = table("sturgis_gains")
    capital = {"required_surplus": years["written"] / 3, "forgone_return": 0.05}
    for row in table("sturgis_expected").itertuples():
        found = [
            company_value(years["gain"], rate=row.rate),
            -company_value(0 * years["gain"], rate=row.rate, **capital),
            company_value(years["gain"], rate=row.rate, net_worth=15_000, **capital) - 15_000,
        ]
        assert_allclose(found, [row.gains, row.surplus_cost, row.adjusted], atol=1)


def test_dividends_and_earnings_value_each_trial_alike_where_there_is_no_tax():
    """Surplus earns 3% and is required to earn 10%, so it forgoes 7%."""
    costs = {"pattern_inflation": 0.04, "variable_expense": 0.3, "tax_rate": 0}
    projection = gr.dfa.project(
        gr.dfa.Book(gr.datasets.load_table("walling_dfa/toy_book")),
        company=gr.dfa.Company(
            assets=4e6, unpaid=[1e6], pattern=[0.7, 0.3], surplus_to_premium=0.5, **costs
        ),
        economy=gr.dfa.Economy.from_paths(
            short_rate=0.03, prices=0.02, claim_inflation=0.05, last_claim_inflation=0.04
        ),
        strategy=gr.dfa.Strategy(inflation=1, growth=0.05),
        n_trials=20,
        random_state=0,
    )
    opening = projection["surplus"].shift(axis=1, fill_value=3e6)
    earnings = company_value(
        projection["gain"], rate=0.1, net_worth=3e6, required_surplus=opening, forgone_return=0.07
    )
    assert_allclose(company_value(projection, rate=0.1), earnings)
    assert earnings.nunique() == 20


def test_bad_flows_are_refused():
    with pytest.raises(gr.DataError, match="a fraction"):
        company_value([1, 2], rate=10)
    with pytest.raises(gr.DataError, match="need one number"):
        company_value([1, 2], rate=0.1, final_surplus=[1, 2])
    with pytest.raises(ValueError, match="both"):
        company_value([1, 2], rate=0.1, required_surplus=5)


@pytest.mark.parametrize("years", [{"dividend": [1, 2]}, {"Year": [1, 2], "dividend": [1, 2]}])
def test_a_table_with_a_row_for_each_year_is_not_taken_for_trials(years):
    with pytest.raises(gr.DataError, match="a column for each year"):
        gr.dfa.company_value(pd.DataFrame(years), rate=0.1)
