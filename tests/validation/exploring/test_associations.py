import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats.contingency import association

import glmrate as gr


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(5_000)


def test_cramers_v_is_scipys_and_exposure_counts_as_repeated_rows(motor):
    book = motor.assign(years=1 + motor.index % 3)
    table = gr.associations(book, ["area", "region", "fuel"], exposure="years")
    repeated = book.loc[book.index.repeat(book.years)].reset_index()
    for a, b in [("area", "region"), ("fuel", "area")]:
        assert table.loc[a, b] == table.loc[b, a]
        assert table.loc[a, b] == pytest.approx(association(pd.crosstab(repeated[a], repeated[b])))


def test_many_levels_give_the_same_as_few():
    rng = np.random.default_rng(0)
    book = pd.DataFrame(rng.integers(0, 1100, (9000, 2)), columns=["a", "b"]).astype(str)
    assert gr.associations(book).loc["a", "b"] == pytest.approx(
        association(pd.crosstab(book.a, book.b))
    )


def test_numbers_are_banded_and_an_identifier_is_named(motor):
    book = motor[["area", "density", "driver_age"]].assign(key=motor.index.astype(str), one=1)
    with pytest.warns(gr.RatingWarning, match="identifier.*'key'"):
        table = gr.associations(book)
    assert table.loc["area", "density"] > 0.5 > 0.1 > table.loc["area", "driver_age"]
    assert table["one"].isna().all()


def test_the_mean_excess_of_a_pareto_tail_climbs_in_a_line():
    losses = 1000 * np.random.default_rng(0).pareto(4, 200_000)
    table = gr.large_losses(np.append(losses, [0, 0])).query("claims > 2000")
    assert_allclose(table.mean_excess, (1000 + table.threshold) / 3, rtol=0.06)
    for row in table.itertuples():
        assert row.share == pytest.approx(losses[losses > row.threshold].sum() / losses.sum())
        assert row.load == pytest.approx(losses.sum() / losses.clip(max=row.threshold).sum())
    with pytest.raises(gr.DataError, match="no losses"):
        gr.large_losses([0, 0])
