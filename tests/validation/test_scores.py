import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

import glmrate as gr


@pytest.fixture(scope="module")
def homes():
    rng = np.random.default_rng(0)
    premium = rng.uniform(100, 500, 40_000)
    score = premium * rng.lognormal(0, 0.3, 40_000)
    return pd.DataFrame({"loss": rng.gamma(0.5, 2 * score), "score": score, "premium": premium})


def test_a_true_score_follows_the_line_of_slope_one(homes):
    table = gr.loss_ratio_table(homes.loss, homes.score, premium=homes.premium, bins=20)
    assert (table["count"] == 2000).all()
    assert (abs(table.loss_ratio - table.relativity) < 3.5 * table.std_error).all()
    by_pandas = (homes.loss / homes.premium).groupby(
        pd.qcut(homes.score / homes.premium, 20).cat.codes
    )
    plain = gr.loss_ratio_table(
        homes.loss, homes.score, premium=homes.premium, bins=20, average="rows"
    )
    assert_allclose(plain[["loss_ratio", "std_error"]], by_pandas.agg(["mean", "sem"]))
    assert_allclose(table.loss_ratio, table.actual / table.premium)
    assert_allclose(table.relativity, table.expected / table.premium)
    assert 0.6 < np.std((table.loss_ratio - table.relativity) / table.std_error) < 1.4


def test_the_smoother_is_the_loss_ratio_of_a_window_or_its_plain_mean(homes):
    curve = gr.loss_ratio_curve(homes.loss, homes.score, premium=homes.premium)
    assert_allclose(np.diff(curve.relativity), 0.05)
    plain = gr.loss_ratio_curve(homes.loss, homes.score, premium=homes.premium, average="rows")
    for point, ratio in zip(plain.itertuples(), curve.loss_ratio, strict=True):
        near = homes[abs(homes.score / homes.premium - point.relativity) <= 0.1]
        assert ratio == pytest.approx(near.loss.sum() / near.premium.sum())
        assert point.deviation == pytest.approx(
            (near.loss / near.premium).mean() - point.relativity
        )


def test_a_window_includes_both_ends_and_may_be_empty():
    curve = gr.loss_ratio_curve([1, 2, 3], [60, 80, 81], premium=100, at=[0.7, 5])
    assert curve["count"].tolist() == [2, 0]
    assert np.isnan(curve.loss_ratio[1])


def test_summaries_and_correlations_agree_with_pandas_and_scipy(homes):
    scores, loss = homes[["score", "premium"]].round(), homes.loss.round(-2)
    both = scores.assign(actual=loss)
    summary = gr.score_summary(scores, loss).set_index("score")
    assert_allclose(
        summary,
        both.describe([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]).T.drop(columns=["count", "std"]),
    )
    assert_allclose(gr.rank_correlations(scores, loss), spearmanr(both).statistic)


def test_with_exposure_rates_are_compared():
    years = np.array([0.1, 0.3, 1.1, 0])
    scores = {"up": [1, 2, 3, 4] * years, "down": [1.2, 1.1, 1, 1] * years, "flat": 0.7 * years}
    assert_allclose(gr.rank_correlations(scores, exposure=years)["up"], [1, -1, np.nan])
    assert gr.score_summary(scores, exposure=years)["mean"][0] == pytest.approx(4 / 1.5)
