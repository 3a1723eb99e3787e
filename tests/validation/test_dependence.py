import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


def test_the_ratios_of_frees_meyers_and_cummings(case):
    """A book with the paper's counts, for each peril and for each pair."""
    pairs, perils = (case("frees_multi_peril", name) for name in ("dependence", "perils"))
    y, row = {peril: np.zeros(404_664) for peril in perils.peril}, 0
    for a, b, joint in pairs[["peril_a", "peril_b", "joint_count"]].to_numpy():
        y[a][row : row + joint] = y[b][row : row + joint] = 1
        row += joint
    for peril, records in zip(perils.peril, perils.records_with_claim, strict=True):
        alone = records - int(y[peril].sum())
        y[peril][row : row + alone] = 1
        row += alone
    table = pairs.merge(gr.peril_dependence(y), on=["peril_a", "peril_b", "joint_count"])
    assert len(table) == 36
    assert_allclose(table.t, table.t_no_covariates, atol=1e-6)
    # The paper's count for lightning with wind does not give its printed ratio.
    printed = table.query("not (peril_a == 'lightning' and peril_b == 'wind')")
    assert_allclose(printed.ratio_y, printed.printed_ratio, atol=5e-4)


def test_t_is_standard_normal_given_the_true_chances():
    rng = np.random.default_rng(0)
    chances = np.tile(rng.uniform(0.02, 0.3, (4000, 1)), 12)
    table = gr.peril_dependence(1.0 * (rng.random(chances.shape) < chances), probabilities=chances)
    assert abs(table.adjusted_t.mean()) < 0.4
    assert 0.7 < table.adjusted_t.std() < 1.3
    assert table.t.mean() > 2


def test_a_pair_is_judged_where_both_are_covered():
    y = pd.DataFrame({"fire": [0, 0, 9, 9, 9, 0], "theft": [0, 0, 5, 5, 0, 0], "hail": 0})
    cover = pd.DataFrame({"fire": 1, "theft": [1, 1, 1, 1, 0, 0], "hail": 0})
    table = gr.peril_dependence(y, exposure=cover)
    assert_allclose(table.ratio, [2, np.nan, np.nan])
    ax = gr.plot.dependence(table, "t")
    assert [text.get_text() for text in ax.texts] == ["1.2"]
    with pytest.raises(gr.DataError, match="lacks 'adjusted_t'"):
        gr.plot.dependence(table, "adjusted_t", ax=ax)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ({"a": [1, 0]}, {}, "two perils or more"),
        ({"a": [1, 0], "b": [0, -1]}, {}, "'b' is negative.*position 1"),
        ({"a": [1, 0], "b": [0, None]}, {}, "'b'.*position 1"),
        ({"a": [1, 0], "b": [0, 1]}, {"probabilities": {"a": [1, 1]}}, "no column 'b' in prob"),
        ({"a": [1, 0], "b": [0, 1]}, {"probabilities": [[0, 2], [0, 1]]}, "'b' go above 1"),
        ({"a": [1, 0], "b": [0, 1]}, {"exposure": [[1, 1]]}, "exposure has 1 rows"),
        ({"a": [1, 0], "b": [0, 1]}, {"exposure": [[1, 1], [1, 0]]}, "'b' has a claim but no"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(gr.DataError, match=message):
        gr.peril_dependence(y, **options)
