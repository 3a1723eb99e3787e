import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glmrate import DataError
from glmrate.data.levels import match
from glmrate.data.table import as_table
from glmrate.design.random.groups import learn_groups


def learn(values, allow_missing=False):
    return learn_groups(as_table(pd.DataFrame({"g": values})), "g", allow_missing=allow_missing)


def encode(groups, values, allow_missing=False):
    return groups.encode(as_table(pd.DataFrame({"g": values})), allow_missing=allow_missing)


@pytest.mark.parametrize(
    "values",
    [
        [7, 3, 7, 5],
        np.array([127, -128, 127, 0], dtype=np.int8),
        np.array([2**64 - 1, 3, 2**64 - 1, 5], dtype=np.uint64),
        [2**63 - 1, -(2**63), 2**63 - 1, 2**63 - 2],
        [7.5, 3.0, 7.5, 5.0],
        ["z", "a", "z", "b"],
        pd.Series(["z", 3, "z", "b"], dtype=object),
        pd.Categorical(["a", "z", "a", "b"], categories=["z", "unused", "b", "a"]),
    ],
)
def test_groups_are_the_values_that_occur_in_order(values):
    groups, codes = learn(values)
    assert codes.tolist() == [2, 0, 2, 1]
    assert groups.levels[codes].tolist() == pd.Series(values).tolist()
    assert encode(pickle.loads(pickle.dumps(groups)), values).tolist() == [2, 0, 2, 1]


LABELS = st.lists(st.sampled_from([1, 2, 2.5, "1", "01", "2", "2.5", "2.50", "a"]), min_size=1)


@given(LABELS, LABELS)
def test_groups_match_as_the_levels_of_a_factor_do(known, new):
    groups, _ = learn(known)
    assert encode(groups, new).tolist() == match(new, groups.values.tolist()).tolist()


@pytest.mark.parametrize("library", [pl.DataFrame, pa.table])
def test_other_libraries_give_the_same_codes(library):
    groups, _ = learn(["b", "a"])
    table = as_table(library({"g": ["a", "new", "b"]}))
    assert groups.encode(table, allow_missing=False).tolist() == [0, -1, 1]


def test_a_long_identifier_does_not_match_its_rounded_neighbour():
    groups, _ = learn([2**60, 2**60 + 1])
    assert encode(groups, [float(2**60)]).tolist() == [0]


@pytest.mark.parametrize("values", [["a", None, "b"], [1, np.nan, 2]])
def test_missing_values_are_refused_or_are_the_last_group(values):
    with pytest.raises(DataError, match="'g'"):
        learn(values)
    groups, codes = learn(values, allow_missing=True)
    assert codes.tolist() == encode(groups, values, allow_missing=True).tolist() == [0, 2, 1]
    assert groups.levels[-1] == "(missing)"
    assert encode(learn(values[::2])[0], values, allow_missing=True).tolist() == [0, -1, 1]
