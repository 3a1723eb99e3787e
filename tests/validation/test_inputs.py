import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import glmrate as gr

BY_EXPOSURE = {
    "gini_index": lambda y, p, w: gr.gini_index(y, p, exposure=w),
    "gini_test": lambda y, p, w: gr.gini_test(y, p, p, exposure=w),
    "gini_table": lambda y, p, w: gr.gini_table(y, {"new": p}, exposure=w),
    "lift_table": lambda y, p, w: gr.lift_table(y, p, exposure=w),
    "double_lift_table": lambda y, p, w: gr.double_lift_table(y, p, p, exposure=w),
    "actual_vs_expected": lambda y, p, w: gr.actual_vs_expected(y, p, p, exposure=w),
    "score_summary": lambda y, p, w: gr.score_summary({"new": p}, y, exposure=w),
    "rank_correlations": lambda y, p, w: gr.rank_correlations({"new": p}, y, exposure=w),
}
BY_PREMIUM = {
    "ordered gini_index": lambda y, p, w: gr.gini_index(y, p, premium=w),
    "loss_ratio_table": lambda y, p, w: gr.loss_ratio_table(y, p, premium=w),
    "loss_ratio_curve": lambda y, p, w: gr.loss_ratio_curve(y, p, premium=w),
    "quintile_test": lambda y, p, w: gr.quintile_test(y, p, premium=w),
    "bias_slope": lambda y, p, w: gr.bias_slope(y, p, premium=w),
    "efficiency": lambda y, p, w: gr.efficiency(y, p, expected=w),
}
MEASURES = BY_EXPOSURE | BY_PREMIUM
GOOD = [1.0, 2.0, 3.0]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("y", "p", "w", "message"),
    [
        (GOOD, [1, 2], GOOD, "same length"),
        (GOOD, GOOD, [1], "has 1 value, but"),
        ([1, np.nan, 3], GOOD, GOOD, r"y_true is missing \(NaN\) .* 1 row \(at position 1\)"),
        (GOOD, [1, None, 3], GOOD, "NaN"),
        (GOOD, np.ma.array(GOOD, mask=[0, 1, 0]), GOOD, "NaN"),
        (GOOD, GOOD, [1, np.inf, 3], "infinite"),
        (GOOD, GOOD, [1, -2, 3], "negative in 1 row .*: -2.0"),
        ([0, 0, 0], GOOD, GOOD, "no losses"),
        ([], [], [], "empty"),
        (GOOD, ["1", "x", "3"], GOOD, "holds text"),
        (GOOD, GOOD, "Exposure", "the values themselves"),
        (GOOD, np.ones((3, 2)), GOOD, "shape"),
        (pd.Series(GOOD), pd.Series(GOOD, index=[2, 1, 0]), GOOD, "different indexes"),
        (pd.Series(GOOD), GOOD, pd.Series(GOOD, index=[7, 8, 9]), "different indexes"),
    ],
)
def test_bad_arrays_are_refused(measure, y, p, w, message):
    with pytest.raises(gr.DataError, match=message):
        MEASURES[measure](y, p, w)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_zero_is_refused_as_a_premium_and_as_the_exposure_of_a_claim(measure):
    message = "must be positive" if measure in BY_PREMIUM else "losses on zero exposure"
    with pytest.raises(gr.DataError, match=message):
        MEASURES[measure](GOOD, GOOD, [1, 0, 1])


@pytest.mark.parametrize("bases", [{}, {"exposure": 1, "premium": GOOD}])
def test_gini_needs_exactly_one_base(bases):
    with pytest.raises(gr.DataError, match="exactly one of exposure= and premium="):
        gr.gini_index(GOOD, GOOD, **bases)
    with pytest.raises(gr.DataError, match="exactly one of exposure= and premium="):
        gr.gini_test(GOOD, GOOD, GOOD, **bases)


@pytest.mark.parametrize(
    "wrap",
    [
        tuple,
        pl.Series,
        pa.array,
        lambda v: pa.chunked_array([v[:1], v[1:]]),
        lambda v: pd.Series(v, index=[5, 5, 1], dtype="Int64"),
        lambda v: pd.DataFrame({"only": v}),
        lambda v: np.array(v, dtype=np.uint8)[:, None],
    ],
)
def test_any_librarys_column_will_do(wrap):
    y, p, w = [0, 3, 1], [1, 5, 2], [2, 1, 1]
    assert gr.gini_index(wrap(y), wrap(p), exposure=wrap(w)) == gr.gini_index(y, p, exposure=w)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_scores_may_be_any_librarys_table(table):
    assert gr.score_summary(table({"a": GOOD, "b": GOOD})).score.tolist() == ["a", "b"]


@pytest.mark.parametrize("measure", [name for name in MEASURES if name != "bias_slope"])
def test_the_users_arrays_are_only_read(measure):
    arrays = np.array([[0, 3, 1.0], [5, 1, 2], [2, 1, 1]])
    before = arrays.copy()
    MEASURES[measure](*arrays)
    assert (arrays == before).all()
