import numpy as np
import pytest

import glmrate as gr
from glmrate.ratemaking import program_effect

PRINTED = gr.datasets.load_table("mahler_loss_management/expected_effects")
CELLS = {"treated": [1, 1, 0, 0], "after": [0, 1, 0, 1]}


def of_totals(row):
    names = [(group, period) for group in ("", "control_") for period in ("before", "after")]
    losses, premium = ([row[f"{g}{item}_{p}"] for g, p in names] for item in ("loss", "premium"))
    return program_effect(losses, premium, **CELLS)


def test_the_nine_printed_comparisons_and_the_headline():
    for row in PRINTED.to_dict("records"):
        effect = of_totals(row)
        assert effect.improvement == pytest.approx(row["improvement_computed"], abs=1e-6)
        assert effect.change == pytest.approx(row["change"], abs=0.002)
        assert effect.control_change == pytest.approx(row["control_change"], abs=0.002)
        assert np.isnan([effect.ci_low, effect.ci_high]).all()
    first = of_totals(PRINTED.query("program_year == 1 and report == 1").sum(numeric_only=True))
    assert (round(first.change, 3), round(first.improvement, 3)) == (-0.305, 0.208)
    assert "began worse" in repr(first)


@pytest.mark.parametrize("seed", range(3))
def test_the_interval_covers_the_true_improvement_under_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    risk, after = np.repeat(np.arange(600), 2), np.tile([0, 1], 600)
    treated, covered, widths = risk < 150, [], []
    for _ in range(300):
        premium = rng.lognormal(1, 1, 600)[risk]
        mean = premium * rng.gamma(2, 0.5, 600)[risk] * 0.9**after * 0.8 ** (after & treated)
        row = np.repeat(np.arange(1200), rng.poisson(mean))
        losses = np.bincount(row, rng.lognormal(0, 1.5, len(row)), 1200)
        effect = program_effect(losses, premium, treated=treated, after=after, risk=risk)
        covered += [effect.ci_low < 0.2 < effect.ci_high]
        widths += [effect.ci_high - effect.ci_low]
    assert 0.92 < np.mean(covered) < 0.995
    assert np.median(widths) < 1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"after": [0, 0, 0, 1]}, "treated group has no losses after"),
        ({"after": [2020, 2021, 2020, 2021]}, "true or false"),
        ({"risk": list("ABAC")}, "both groups: 'A'"),
        ({"treated": [1, 0]}, "2 values"),
    ],
)
def test_bad_records_are_refused(given, words):
    with pytest.raises(gr.DataError, match=words):
        program_effect([1, 2, 3, 4], 10, **CELLS | given)
