import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glmrate as gr

TERMS = pd.DataFrame(
    {
        "id": [1, 1, 2],
        "start": ["2020-01-01", "2021-01-01", "2020-06-01"],
        "end": ["2021-01-01", "2021-12-31", "2020-12-31"],
    },
    index=[7, 7, 3],
)
BY_DATE = {"on": "id", "amount": "paid", "date": "day", "period": ("start", "end")}


def test_the_french_liability_claims(portfolio):
    policies, claims = portfolio("freMTPL2freq"), portfolio("freMTPL2sev")
    with pytest.warns(gr.RatingWarning, match="no policy has its key: 195 claims"):
        joined = gr.join_claims(
            policies, claims, on="IDpol", amount="ClaimAmount", counts="ClaimNb"
        )
    assert joined.unmatched.IDpol.nunique() == 6
    assert (joined.disagreements.found == 0).sum() == 9116
    assert joined.table.loss.sum() + joined.unmatched_loss == pytest.approx(
        claims.ClaimAmount.sum()
    )
    assert joined.table[policies.columns].equals(policies)


def test_the_french_guarantees(portfolio):
    counts, premiums, claims = (portfolio(f"fremotor1{n}0304a") for n in ("freq", "prem", "sev"))
    how = {"on": "IDpol", "amount": "Payment", "peril": "Guarantee"}
    how |= {"date": "OccurDate", "period": "Year"}
    with pytest.warns(gr.RatingWarning, match="sharing an identifier.*zero or less: 328 claims"):
        joined = gr.join_claims(counts, claims, counts="{peril}", claim_id="IDclaim", **how)
    assert joined.disagreements.empty
    assert joined.unmatched.empty
    with pytest.warns(gr.RatingWarning, match="12 policy rows share a key"):
        joined = gr.join_claims(premiums, claims, **how)
    assert (joined.unmatched.reason != "several policy rows fit it").sum() == 1314
    by_peril = joined.table.filter(like="loss_").sum().sum()
    assert by_peril + joined.unmatched.Payment.sum() == claims.Payment.sum()


def test_dates_find_the_period_and_a_renewal_day_goes_to_the_new_one():
    days = ["2020-12-31T23:00", "2021-01-01", "2021-12-31T18:00", "2020-05-31", None, "2020-07-01"]
    claims = {"id": [1, 1, 1, 2, 2, 9], "day": days, "paid": [1, 2, 4, 8, 16, 32]}
    with pytest.warns(gr.RatingWarning):
        joined = gr.join_claims(TERMS, claims, **BY_DATE)
    assert joined.table.loss.tolist() == [1, 6, 0]
    assert joined.table.index.tolist() == [7, 7, 3]
    reasons = ["no period of its policy has its date", "it has no date", "no policy has its key"]
    assert joined.unmatched.reason.tolist() == reasons
    assert joined.repeated.empty
    assert "its date: 1 claim with a loss of 8.00" in joined.findings[0]
    assert "Joined 7.00 of a loss of 63.00" in repr(joined)


def test_a_repeated_key_never_doubles_a_loss():
    policies, claims = {"id": [1, 2, 1]}, {"id": [1, 2], "paid": [10, 5]}
    for ambiguous, losses in (("report", [0, 5, 0]), ("first", [10, 5, 0])):
        with pytest.warns(gr.RatingWarning, match="several policy rows"):
            joined = gr.join_claims(policies, claims, on="id", amount="paid", ambiguous=ambiguous)
        assert joined.table.loss.tolist() == losses
        assert joined.repeated.index.tolist() == [0, 2]


def test_keys_match_by_value_in_any_library_and_the_cap_is_for_each_claim():
    policies = pl.DataFrame({"id": [7.0, 7.0], "cover": ["a", "b"]})
    claims = {"id": ["7", "7"], "cover": ["b", "b"], "paid": [900, 50], "cause": [1.0, 2.0]}
    table = gr.join_claims(
        policies, claims, on=["id", "cover"], amount="paid", peril="cause", cap=500
    ).table
    assert table.loc[1, ["claims", "loss", "excess", "excess_1", "loss_2"]].tolist() == [
        2,
        950,
        400,
        400,
        50,
    ]
    assert table.claims[0] == 0


KEYS = st.sampled_from([0.0, 1.0, 2.0, np.nan])


@given(
    st.lists(st.tuples(KEYS, st.integers(0, 5), st.integers(0, 3)), max_size=6),
    st.lists(st.tuples(KEYS, st.integers(0, 8)), max_size=8),
    st.sampled_from(["report", "first"]),
)
def test_every_claim_is_in_exactly_one_place(terms, events, ambiguous):
    policies = pd.DataFrame(terms, columns=["id", "start", "end"], dtype=float)
    claims = pd.DataFrame(events, columns=["id", "day"], dtype=float)
    policies.end += policies.start
    for table, name in ((policies, "start"), (policies, "end"), (claims, "day")):
        table[name] = pd.to_datetime(table[name], unit="D")
    claims["paid"] = 2.0 ** np.arange(len(claims))  # so that a sum says which claims are in it
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        joined = gr.join_claims(policies, claims, ambiguous=ambiguous, **BY_DATE)
    assert joined.table.loss.sum() + joined.unmatched.paid.sum() == claims.paid.sum()
    assert joined.unmatched.empty or caught
    for row in joined.table.itertuples():
        own = claims[(int(row.loss) & claims.paid.astype(int)) > 0]
        assert ((own.id == row.id) & own.day.between(row.start, row.end)).sum() == row.claims


@pytest.mark.parametrize(
    ("policies", "claims", "options", "message"),
    [
        ({}, {"paid": np.nan}, {}, "'paid'.*position 0"),
        ({}, {"paid": "12,5"}, {}, "'paid'.*text"),
        ({}, {"day": "03/04/2020"}, {}, "'day' is not a date.*'03/04/2020'"),
        ({}, {"day": 2020}, {}, "numbers, not dates"),
        ({"end": "2019-01-01"}, {}, {}, "ends before it starts"),
        ({"end": None}, {}, {}, "lacks a date"),
        ({"loss": 0}, {}, {}, "'loss' already.*prefix="),
        ({}, {}, {"on": "key"}, "no column 'key' of policies"),
        ({}, {}, {"period": None}, "go together"),
        ({}, {}, {"period": "id"}, "not a calendar year"),
        ({}, {"cause": None}, {"peril": "cause"}, "'cause'.*position 0"),
        ({}, {}, {"counts": "n_{peril}"}, "peril= must name"),
    ],
)
def test_bad_input_is_named(policies, claims, options, message):
    listing = pd.DataFrame([{"id": 1, "day": "2020-03-04", "paid": 1.0} | claims])
    with pytest.raises(ValueError, match=message):
        gr.join_claims(TERMS.assign(**policies), listing, **BY_DATE | options)


def test_columns_are_found_in_another_letter_case():
    terms = {
        "Id": [1, 1],
        "Start": ["2020-01-01", "2021-01-01"],
        "End": ["2020-12-31", "2021-12-31"],
    }
    listing = {"ID": [1], "Day": ["2021-03-04"], "Paid": [5.0]}
    dates = {"date": "day", "period": ("start", "end")}
    joined = gr.join_claims(terms, listing, on="id", amount="paid", **dates)
    assert joined.table["loss"].tolist() == [0, 5]
