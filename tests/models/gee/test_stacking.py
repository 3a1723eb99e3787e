import numpy as np
import pandas as pd
import polars as pl
import pytest

import glmrate as gr

AGES = {"b": 24, "a": 12, "c": 36}


@pytest.fixture
def wide():
    columns = {"year": [2007, 2008, 2009], "a": [5, 6, 7], "b": [8, 9, None], "c": [10, None, None]}
    return pd.DataFrame(columns, index=[4, 4, 1])


def test_each_row_gives_the_ages_that_it_has_reached(wide):
    expected = pd.DataFrame(
        {
            "year": [2007] * 3 + [2008] * 2 + [2009],
            "subject": [0, 0, 0, 1, 1, 2],
            "age": [12, 24, 36, 12, 24, 12],
            "claims": [5.0, 8, 10, 6, 9, 7],
        }
    )
    increments = wide.assign(b=wide.b - wide.a, c=wide.c - wide.b)
    for stacked in (
        gr.stack_ages(wide, AGES),
        gr.stack_ages(pl.from_pandas(wide), AGES),
        gr.stack_ages(increments, AGES, incremental=True),
        gr.stack_ages(wide.fillna(0), AGES, origin="year", through=2009),
    ):
        pd.testing.assert_frame_equal(stacked, expected)


def test_increments_and_a_future_of_zeros_are_noticed(wide):
    for rows in (wide.assign(b=wide.b - wide.a, c=wide.c - wide.b), wide.fillna(0)):
        with pytest.warns(gr.RatingWarning, match="incremental=True"):
            gr.stack_ages(rows, AGES)


def test_no_age_is_lost_in_silence(wide):
    gap = wide.assign(b=[np.nan, 9, np.nan])
    with pytest.warns(gr.RatingWarning, match="position 0"):
        assert len(gr.stack_ages(gap, AGES)) == 5
    with pytest.raises(gr.DataError, match="cannot be added up"):
        gr.stack_ages(gap, AGES, incremental=True)
    with pytest.raises(gr.DataError, match="No age has a value.*position 2"):
        gr.stack_ages(wide, AGES, origin="year", through=2008)


@pytest.mark.parametrize(
    ("ages", "options", "message"),
    [
        (["a", "b"], {}, "an age of its own"),
        ({"a": 12, "b": 12}, {}, "an age of its own"),
        ({"a": 12, "d": 24}, {}, "no column 'd'"),
        (AGES, {"age": "year"}, "more than one column 'year'"),
        (AGES, {"origin": "year"}, "go together"),
    ],
)
def test_bad_input_is_refused(wide, ages, options, message):
    with pytest.raises(ValueError, match=message):
        gr.stack_ages(wide, ages, **options)
