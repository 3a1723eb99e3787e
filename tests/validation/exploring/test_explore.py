import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main

ROLES = {name: name for name in ("exposure", "claims", "loss", "premium")}


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(10_000)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_the_tables_are_those_of_a_groupby(motor, container):
    found = gr.explore(container(motor), **ROLES)
    for table, by in [
        (found.one_way("area"), "area"),
        (found.two_way("area", "fuel"), ["area", "fuel"]),
    ]:
        sums = motor.groupby(by, observed=True)[list(ROLES)].sum()
        table = table.set_index(by if isinstance(by, list) else "level").loc[sums.index.tolist()]
        assert_allclose(table[list(ROLES)], sums)
        assert_allclose(table.frequency, sums.claims / sums.exposure)
        assert_allclose(table.severity, sums.loss / sums.claims)
        assert_allclose(table.pure_premium, sums.loss / sums.exposure)
        assert_allclose(table.loss_ratio, sums.loss / sums.premium)
    assert_allclose(found.associations, gr.associations(motor, found.columns, exposure="exposure"))


@pytest.mark.filterwarnings("ignore:A few large losses")
@pytest.mark.parametrize(
    ("measure", "top", "bottom"),
    [
        ("frequency", "claims", "exposure"),
        ("severity", "loss", "claims"),
        ("pure_premium", "loss", "exposure"),
        ("loss_ratio", "loss", "premium"),
    ],
)
def test_intervals_from_sums_are_those_from_every_row(motor, measure, top, bottom):
    edges = [21, 30, 50, 80]
    table = gr.explore(motor, **ROLES).one_way("driver_age", bins=edges)
    rows = motor[motor[bottom] > 0]
    whole = gr.one_way_table(rows[top], rows.driver_age, exposure=rows[bottom], bins=edges)
    assert_allclose(table[[f"{measure}_low", f"{measure}_high"]], whole[["ci_low", "ci_high"]])


def test_gaps_idle_rows_and_the_order_of_levels():
    book = {
        "power": ["P10", "P2", None, "P2", "P7"],
        "year": [2003, 2004, np.nan, 2003, 2009],
        "years": [1, 2, 3, 4, 0],
        "claims": [1, 0, 2, 2, 0],
    }
    found = gr.explore(book, exposure="years", claims="claims", columns=["power", "year"])
    table = found.one_way("power")
    assert table.level.tolist() == ["P2", "P10", "(missing)"]
    assert_allclose(table.frequency, [2 / 6, 1, 2 / 3])
    assert list(map(str, found.one_way("year").level)) == ["2003", "2004", "(missing)"]


def test_identifiers_and_leaks_are_named_and_bad_roles_refused(motor):
    book = motor.assign(paid=motor.loss / 2, key=motor.index.astype(str))
    book["flag"] = np.where(motor.claims > 0, "yes", "no")
    found = gr.explore(book, **ROLES)
    assert set(found.left_out) == {"policy_id", "paid", "key", "flag"}
    assert "'key' looks like an identifier" in repr(found)
    for change, message in [
        ({"exposure": 0.0}, "zero"),
        ({"exposure": -motor.exposure}, "negative"),
        ({"exposure": motor.exposure * (motor.claims == 0)}, "A claim needs exposure"),
        ({"loss": np.nan}, "missing"),
    ]:
        with pytest.raises(gr.DataError, match=message):
            gr.explore(motor.assign(**change), **ROLES)
    with pytest.raises(gr.DataError, match="empty"):
        gr.explore(motor[:0], **ROLES)
    with pytest.raises(gr.DataError, match="Did you mean 'area'"):
        found.one_way("aera")


def test_the_page_keeps_names_as_text_and_does_not_grow_with_the_rows(motor, tmp_path):
    name = "<script>$x$"
    book = motor[["exposure", "loss", "fuel"]].assign(**{name: np.resize(["<b>", "'};"], 10_000)})
    book.to_parquet(tmp_path / "book.parquet")
    small, large = tmp_path / "small.html", tmp_path / "large.html"
    options = ["--exposure", "exposure", "--loss", "loss", "--out", str(small)]
    assert main(["explore", str(tmp_path / "book.parquet"), *options]) == 0
    gr.explore(pd.concat([book] * 20), exposure="exposure", loss="loss", path=large)
    page = small.read_text("utf-8")
    assert "<h3>&lt;script&gt;$x$</h3>" in page
    assert not any(tag in page for tag in ("<script", "<b>", "://"))
    assert large.stat().st_size < 1.1 * small.stat().st_size
