import dataclasses
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools import eval_measures

import glmrate as gr


@pytest.mark.parametrize(
    ("name", "n_rows", "fewer", "more", "printed", "digits"),
    [
        ("aic", 1855, 242, 243, 1, 0),
        ("aicc", 1855, 242, 243, 1.32, 2),
        ("hqic", 1855, 242, 243, 2.0, 1),
        ("bic", 1855, 242, 243, 3.8, 1),
        ("hqic", 1260, 104, 144, 79, 0),
        ("hqic", 1260, 104, 207, 202, 0),
        ("bic", 1260, 104, 207, 368, 0),
    ],
)
def test_venters_extra_penalties(name, n_rows, fewer, more, printed, digits):
    """Venter (2011), Mortality Trend Models, prints them on half the usual scale."""
    small, large = (
        gr.information_criteria(0, n_parameters=p, n_rows=n_rows) for p in (fewer, more)
    )
    assert round(getattr(large - small, name) / 2, digits) == printed


@given(st.floats(-1e6, 1e3), st.integers(0, 50), st.integers(52, 10**7))
def test_agrees_with_statsmodels(log_likelihood, p, n):
    criteria = gr.information_criteria(log_likelihood, n_parameters=p, n_rows=n)
    for name, value in dataclasses.asdict(criteria).items():
        assert value == pytest.approx(getattr(eval_measures, name)(log_likelihood, n, p), abs=1e-8)


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_tiny_samples_neither_raise_nor_warn(n_rows):
    criteria = gr.information_criteria(-1, n_parameters=2, n_rows=n_rows)
    assert (criteria.aic, criteria.aicc) == (6, math.inf)
    assert math.isinf(criteria.hqic) == (n_rows == 1)
    unknown = gr.information_criteria(math.nan, n_parameters=2, n_rows=n_rows)
    assert all(map(math.isnan, dataclasses.astuple(unknown)))


def test_hqic_is_stricter_than_aic_from_16_rows():
    below, above = (gr.information_criteria(0, n_parameters=1, n_rows=n) for n in (15, 16))
    assert below.hqic < below.aic == above.aic < above.hqic


@pytest.mark.parametrize(("p", "n"), [(-1, 5), (math.nan, 5), (1, 0), (1, math.inf)])
def test_impossible_counts_are_refused(p, n):
    with pytest.raises(ValueError, match="must be a finite number"):
        gr.information_criteria(0, n_parameters=p, n_rows=n)
