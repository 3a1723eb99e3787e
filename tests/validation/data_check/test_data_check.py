import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import rel_entr

import glmrate as gr

ROLES = {"exposure": "exposure", "claims": "claims", "loss": "loss", "key": "policy_id"}


@pytest.fixture
def motor():
    book = gr.datasets.simulate_motor(8000).drop(columns="premium")
    return book.astype({"area": object, "driver_age": object})


def found(book, **options):
    findings = gr.check_data(book, **ROLES, **options).findings
    return set(zip(findings.check, findings.column, strict=True))


def test_a_clean_book_has_no_findings(motor):
    assert found(motor) == found(pl.from_pandas(motor.infer_objects())) == set()


@pytest.mark.parametrize(
    ("cells", "check", "ok"),
    [
        ({"area": None}, "missing", True),
        ({"exposure": np.nan}, "missing", False),
        ({"driver_age": "forty"}, "unreadable", False),
        ({"policy_id": 1}, "repeated_keys", True),
        ({"exposure": -0.5}, "negative", False),
        ({"exposure": 0, "claims": 0, "loss": 0}, "zero_exposure", True),
        ({"exposure": 0, "claims": 1, "loss": 9}, "claims_without_exposure", False),
        ({"claims": 1, "loss": 0}, "claims_without_loss", True),
        ({"claims": 0, "loss": 9}, "loss_without_claims", False),
        ({"driver_age": 999}, "outliers", True),
        ({"driver_age": -1}, "outliers", True),
        ({"exposure": 365}, "outliers", True),
        ({"claims": 16, "loss": 9}, "outliers", True),
        ({"claims": 1, "loss": 1e6}, "large_loss", True),
        ({"area": "Z"}, "thin_levels", True),
        ({"area": "Z", "claims": 0, "loss": 0}, "claim_free_levels", True),
    ],
)
def test_a_planted_fault_is_found_in_its_row(motor, cells, check, ok):
    for name, value in cells.items():
        motor.loc[77, name] = value
    result = gr.check_data(motor, **ROLES)
    assert (result.rows(check).tolist(), result.ok) == ([77], ok)


def test_repeats_and_totals(motor):
    assert gr.check_data(pd.concat([motor, motor[:2]])).rows("repeated_rows").tolist() == [
        8000,
        8001,
    ]
    total = motor[["exposure", "claims"]].sum().to_frame().T
    assert gr.check_data(pd.concat([motor, total])).rows("totals_row").tolist() == [8000]


def test_aliases_spellings_and_leaks(motor):
    planted = motor.assign(
        zone=["town", *np.where(motor.area[1:] < "D", "country", "town")],
        crowding=motor.density * 2.59 + 1,
        paid=motor.loss * 0.9,
        status=np.where(motor.claims > 0, "open", "clear"),
        cover=np.resize(["Full", "full"], len(motor)),
    )
    assert found(planted) >= {
        ("aliased", "area, zone"),
        ("aliased", "density, crowding"),
        ("leak", "paid"),
        ("leak", "status"),
        ("spellings", "cover"),
    }


def test_the_mix_is_by_exposure():
    before = {"zone": list("AB"), "years": [3, 1]}
    check = gr.check_data({"zone": list("BA"), "years": [3, 1]}, exposure="years", against=before)
    assert check.mix[["level", "share_before", "share"]].to_numpy().tolist() == [
        ["A", 0.75, 0.25],
        ["B", 0.25, 0.75],
    ]
    assert check.shifts.psi[0] == pytest.approx(2 * rel_entr([0.75, 0.25], [0.25, 0.75]).sum())
    assert "from 75.0% to 25.0%" in " ".join(repr(check).split())


def test_new_levels_and_shifted_numbers(motor):
    assert found(motor[4000:], against=motor[:4000]).isdisjoint({("mix_shift", c) for c in motor})
    later = motor.assign(area=motor.area.replace("F", "G"), driver_age=motor.driver_age + 15)
    assert found(later, against=motor) >= {("new_levels", "area"), ("mix_shift", "driver_age")}


def test_the_french_books_known_faults(portfolio):
    book = portfolio("freMTPL2freq")
    losses = portfolio("freMTPL2sev").groupby("IDpol").ClaimAmount.sum()
    book["loss"] = book.IDpol.map(losses).fillna(0)
    check = gr.check_data(book, claims="ClaimNb", loss="loss", key="IDpol", columns=[])
    assert len(check.rows("claims_without_loss")) == 9116
