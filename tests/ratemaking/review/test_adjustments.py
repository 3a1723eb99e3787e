"""Young years, long terms and moving postcodes."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmrate as gr
from glmrate import ratemaking as rm
from glmrate.datasets import load_table

RECORDS = load_table("werner_zip_changes/records")
MOVE = {"old": ["B", "B"], "new": ["B", "C"], "share": [0.875, 0.125]}


@pytest.mark.parametrize("data", ["original", "revised"])
@pytest.mark.parametrize("method", ["standard", "adjusted"])
def test_ollodarts_ultimates(data, method):
    years = load_table("ollodart_bornhuetter_ferguson")
    found = rm.bornhuetter_ferguson(
        years[f"reported_{data}"],
        expected=years["premium"] * years["expected_loss_ratio"],
        to_ultimate=1 / years["reported_share"],
        paid=years[f"paid_{data}"],
        paid_to_ultimate=1 / years["paid_share"],
        adjusted=method == "adjusted",
    )[["paid_ultimate", "reported_ultimate", "ultimate", "ibnr", "ibnr"]]
    found.loc[5] = found.sum().to_numpy()
    printed = load_table("ollodart_bornhuetter_ferguson/expected")
    printed = printed[(printed["data"] == data) & (printed["method"] == method)].iloc[:, 3:]
    assert_allclose(found, printed, atol=0.5)
    assert_allclose(found.iloc[:, -1], printed["ibnr_computed"])


def test_shares_and_ratios_given_for_factors_and_amounts_are_queried():
    with pytest.warns(gr.RatingWarning, match="give 1 over it"):
        rm.bornhuetter_ferguson([70, 30], expected=100, to_ultimate=[0.8, 0.25])
    with pytest.warns(gr.RatingWarning, match="looks like a loss ratio"):
        rm.bornhuetter_ferguson([70, 30], expected=0.7, to_ultimate=2)
    with pytest.raises(gr.DataError, match="paid_to_ultimate"):
        rm.bornhuetter_ferguson(70, expected=100, to_ultimate=2, paid=30)


def test_newtons_option_and_forward():
    market = stats.uniform(95, 20)
    found = []
    for binding in (False, True):
        values = [rm.rate_guarantee(market, 100, discount=i, binding=binding) for i in (0, 0.1)]
        found += [*values, 200 + values[1]]
    assert_allclose(found, load_table("newton_multi_year/expected")["computed"], rtol=1e-9)
    assert rm.rate_guarantee(market, 115, discount=0) == pytest.approx(0, abs=1e-12)
    assert rm.rate_guarantee(market, 115, discount=0, binding=True) == -10


def test_a_guarantee_has_blacks_value_at_any_scale_and_takes_listed_premiums():
    black = stats.norm.cdf(0.1) - stats.norm.cdf(-0.1)
    for size in (1, 1e9):
        market = stats.lognorm(0.2, scale=size * np.exp(-0.02))
        assert rm.rate_guarantee(market, size, discount=0) == pytest.approx(size * black)
    listed = stats.rv_discrete(values=([90.5, 120], [0.5, 0.5]))
    for market in ([90.5, 120], listed, stats.randint(101, 120)):
        assert rm.rate_guarantee(market, 100, discount=0) == pytest.approx(10)
    assert rm.rate_guarantee(stats.randint(98, 103), 100, discount=0) == pytest.approx(0.6)
    with pytest.raises(gr.DataError, match="no finite mean"):
        rm.rate_guarantee(stats.pareto(0.9), 100, discount=0)


def test_the_four_printed_earning_curves():
    months = load_table("bowron_gap_earning/expected_months")
    balance = 10_000 * (1 - (1 + 0.07 / 12) ** -np.arange(60, 0, -1)) / (1 - (1 + 0.07 / 12) ** -60)
    severity = np.maximum(balance - 8000 * 0.98 ** np.arange(60) + 500, 0)
    assert_allclose(severity, months["severity"], atol=0.5)
    curves = {
        "balance": rm.earning_curve(60, "balance", interest=0.07),
        "rule_78": rm.earning_curve(60, "rule_of_78"),
        "short_rule_78": rm.earning_curve(60, "rule_of_78", shorten=0.25),
        "severity": rm.earning_curve(60, severity),
    }
    loan = {"from": ["2021-01-01"], "to": ["2026-01-01"], "premium": [100]}
    for (name, curve), first in zip(curves.items(), [34.30, 35.74, 45.80, 36.65], strict=True):
        assert_allclose(100 * curve, months[f"{name}_percent"], atol=0.05)
        years = rm.earned_exposure(loan, start="from", end="to", earn="premium", curve=curve)
        assert years["premium"].iloc[0] == pytest.approx(first, abs=0.005)
        assert_allclose(years[["exposure", "premium"]].sum(), [5, 100])


def test_a_named_curve_follows_each_term_from_the_middle_of_a_month():
    policies = {"from": ["2023-01-20"] * 3, "to": ["2024-01-20", "2025-01-20", "2023-01-20"]}
    policies["premium"] = [78, 300, 5]
    given = {"start": "from", "end": "to", "earn": "premium", "as_of": "2023-03-19", "period": None}
    earned = rm.earned_exposure(policies, curve="rule_of_78", **given)
    assert_allclose(earned["premium"], [12 + 11, 24 + 23, 5])
    even = rm.earned_exposure(policies, curve="pro_rata", **given)
    assert_allclose(even, rm.earned_exposure(policies, day_count="months", **given))
    with pytest.warns(gr.RatingWarning, match="12 months, but some policies run for 24"):
        rm.earned_exposure(policies, curve=rm.earning_curve(12, "rule_of_78"), **given)


def test_a_shortened_term_may_end_within_a_month():
    assert_allclose(rm.earning_curve(5, "pro_rata", shorten=0.5), [0.4, 0.4, 0.2, 0, 0])
    assert_allclose(rm.earning_curve(3, "reverse_rule_of_78"), [1 / 6, 2 / 6, 3 / 6])
    with pytest.raises(gr.DataError, match="3 months has 2 weights"):
        rm.earning_curve(3, [1, 2])
    with pytest.raises(ValueError, match="needs interest"):
        rm.earning_curve(3, "balance")


def test_the_screen_finds_werners_move_whatever_the_books_growth():
    grown = RECORDS.assign(exposure=RECORDS["exposure"] * 1.3 ** (RECORDS["year"] - 1996))
    table = rm.unit_stability(grown, unit="premium_zip", period="year", exposure="exposure")
    flagged = table[table["flag"] != ""]
    assert flagged[["unit", "period"]].to_numpy().tolist() == [["B", 1996], ["C", 1996]]
    assert_allclose(flagged[["moved", "change"]], [[-250, -0.125], [250, 1 / 3]])


def test_new_and_vanished_units():
    book = {"zip": list("ABAC"), "year": [1, 1, 2, 2], "n": [100, 5, 100, 5]}
    given = {"unit": "zip", "period": "year", "exposure": "n"}
    assert rm.unit_stability(book, **given)["flag"].tolist() == ["", "", "", "vanished", "", "new"]
    assert set(rm.unit_stability(book, **given, min_exposure=6)["flag"]) == {""}


def test_claims_coded_to_another_unit_but_not_to_another_spelling():
    given = {"unit": "premium_zip", "loss_unit": "loss_zip", "loss": "loss"}
    assert rm.unit_mismatches(RECORDS, **given)["loss"].tolist() == [137_500]
    book = {"premium_zip": [1001, 1002], "loss_zip": ["01001", "01003"], "loss": [5, 7]}
    assert rm.unit_mismatches(book, **given)["loss"].tolist() == [7]


def test_recoding_gives_the_enlarged_unit_its_true_cost():
    early = RECORDS.loc[RECORDS["year"] == 1994, ["year", "premium_zip", "exposure", "loss"]]
    given = {"unit": "premium_zip", "amounts": ["exposure", "loss"], "unlisted": "keep"}
    recoded = rm.recode_units(early, MOVE, keep="year", **given)
    totals = recoded.groupby("premium_zip")[["exposure", "loss"]].sum()
    assert_allclose(totals.sum(), early[["exposure", "loss"]].sum())
    assert_allclose(totals.eval("loss / exposure / 550")[["B", "C"]], [1, 0.925])
    with pytest.raises(gr.DataError, match="repeating 'year'"):
        rm.recode_units(early, MOVE, **given)


def test_the_printed_rate_changes_of_homes_that_move():
    moves = load_table("werner_zip_changes/expected_rate_moves")
    rates = {"1": 550, "2": 495, "3": 440}
    for row in moves.itertuples():
        old, new = (int(pd.Series(rates).eq(rate).idxmax()) for rate in row[1:3])
        moved = rm.recode_units({"zone": [old]}, {old: new}, unit="zone", rates=rates)
        assert (moved["zone"].item(), round(moved["rate_change"].item(), 2)) == (new, row.change)


@pytest.mark.parametrize(
    ("crosswalk", "given", "words"),
    [
        (MOVE | {"share": [0.8, 0.1]}, {}, r"exposure is lost.*B: 0\.9"),
        ({"old": ["B", "B"], "new": ["B", "C"]}, {}, "B: 2"),
        ({"A": "C"}, {}, "lacks these units: 'B'"),
        (MOVE, {"rates": {"B": 1}}, "rates lacks these units: 'C'"),
    ],
)
def test_bad_crosswalks_are_refused(crosswalk, given, words):
    with pytest.raises(gr.DataError, match=words):
        rm.recode_units({"zip": ["B"], "n": [1]}, crosswalk, unit="zip", amounts="n", **given)


def test_periods_are_taken_in_the_order_of_time():
    def flagged(periods):
        rows = {"unit": list("AB") * 3, "when": pd.Series(periods).repeat(2).array}
        found = gr.ratemaking.unit_stability(
            rows | {"cars": [1, 1, 1, 1, 1, 3]}, unit="unit", period="when", exposure="cars"
        )
        return set(found.query("flag != ''")["period"])

    months = ["Jan", "Feb", "Mar"]
    for periods in (
        ["9", "10", "11"],
        ["P9", "P10", "P11"],
        ["2023-9", "2023-10", "2024-1"],
        pd.Categorical(["9", "10", "11"]),
        pd.Categorical(months, months, ordered=True),
    ):
        assert flagged(periods) == {periods[-1]}
    for periods in (months, ["Q4 2023", "Q1 2024", "Q2 2024"]):
        with pytest.raises(gr.DataError, match="order is not clear"):
            flagged(periods)


def test_recoding_finds_columns_in_any_case_and_never_repeats_decimals():
    walk = {"old": [1, 1], "new": [1, 3], "share": [0.5, 0.5]}
    rows = pd.DataFrame({"Zip": [1], "Cars": [4.0]})
    found = gr.ratemaking.recode_units(rows, walk, unit="zip", amounts="cars")
    assert found.to_dict("list") == {"Zip": [1, 3], "Cars": [2, 2], "old_Zip": [1, 1]}
    with pytest.raises(gr.DataError, match="repeating 'loss'"):
        gr.ratemaking.recode_units(rows.assign(loss=Decimal(5)), walk, unit="Zip", amounts="Cars")


def test_series_beside_a_list_must_agree_with_each_other():
    expected, factors = pd.Series({2020: 120, 2021: 200}), pd.Series({2021: 2, 2020: 1.1})
    with pytest.raises(gr.DataError, match="different orders"):
        gr.ratemaking.bornhuetter_ferguson([100, 50], expected=expected, to_ultimate=factors)
