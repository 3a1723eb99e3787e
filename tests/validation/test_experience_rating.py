"""Against Brooks (1999), CAS Forum, Winter, 329-376, and a small invented table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

CASE = "brooks_quintile_bias_test"


@pytest.fixture(scope="module")
def risks(case):
    """A row for each risk in the printed bands, at its band's mod and standard loss ratio."""
    bands = case(CASE, "mod_bands", dtype={"size_quintile": str})
    bands = bands.fillna({"mod_value": 3.05})  # one risk, in a band too thin to be used
    rows = bands.loc[bands.index.repeat(bands.risks)].rename(columns={"mod_value": "factor"})
    rows["premium"] = np.linspace(1 + 1e-6, 1, len(rows))
    return rows.assign(loss=rows.standard_loss_ratio * rows.factor * rows.premium)


def test_quintiles_and_efficiency_of_the_invented_risks(case):
    toy = case(CASE, "toy_risks")
    loss, mod, expected = toy.actual_loss, toy["mod"], toy.manual_expected_loss
    table = gr.quintile_test(loss, mod, premium=expected)
    assert_allclose(
        table[["bin", "manual_ratio", "standard_ratio"]], case(CASE, "toy_expected_computed")
    )
    assert gr.efficiency(loss, mod, expected=expected) == pytest.approx(0.581784, abs=1e-6)
    weighted = gr.efficiency(loss, mod, expected=expected, weights=expected)
    assert weighted == pytest.approx(0.695324, abs=1e-6)


@pytest.mark.parametrize("size", ["1", "2", "3", "4", "5", "all"])
def test_the_printed_regressions(case, risks, size):
    printed = case(CASE, "expected_regressions").set_index("size_quintile").loc[size]
    rows = risks[risks.size_quintile == size]
    fit = gr.bias_slope(rows.loss, rows.factor, premium=rows.premium)
    assert len(fit.bands) == printed.bands_used
    assert_allclose([fit.intercept, fit.slope], [printed.intercept, printed.slope], atol=1e-6)
    assert fit.t == pytest.approx(printed.slope_t, abs=1e-5)
    assert fit.residual_ss == pytest.approx(printed.residual_ss, abs=1e-4)


def test_the_line_through_the_slopes_gives_the_printed_adjustment(risks):
    rows = risks[risks.size_quintile != "all"]
    last_ranks = rows.groupby("size_quintile").size().cumsum().tolist()[:-1]
    table = gr.bias_slope_by_size(rows.loss, rows.factor, premium=rows.premium, groups=last_ranks)
    assert_allclose(table.median_rank, [10_000, 30_000, 50_000, 70_000, 92_752], atol=0.5)
    intercept, slope = table.attrs["line"]
    assert intercept + slope * 22_500 == pytest.approx(0.1276, abs=5e-5)


def test_a_mod_on_an_edge_falls_in_the_band_below_it():
    mods = np.arange(1, 32) / 10
    bands = gr.bias_slope(mods**2, mods, premium=1, min_risks=1).bands
    assert_allclose(bands["mod"], [*(mods[:-1] - 0.05), 3.1])


def test_too_little_variety_is_refused():
    with pytest.raises(gr.DataError, match="found 1 band"):
        gr.bias_slope([1] * 6, [1] * 6, premium=1)
    with pytest.raises(gr.DataError, match="no variance"):
        gr.efficiency([1, 2], [1, 1], expected=[1, 2])
