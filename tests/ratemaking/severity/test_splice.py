import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate import ratemaking as rm

CLAIMS = [100, 200, 1000, 1500]
TAIL = rm.SeverityCurve("exponential", theta=400)


def test_a_splice_by_hand():
    """A quarter of the claims are 1,000 plus an exponential of mean 400."""
    spliced = rm.SplicedSeverity(CLAIMS, TAIL, threshold=1000)
    assert_allclose(spliced.survival([150, 1000, 1400]), [0.75, 0.25, 0.25 / np.e])
    assert_allclose(spliced.limited_mean([500, np.inf]), [1300 / 4, 2700 / 4])
    assert spliced.moment(2) == pytest.approx((100**2 + 200**2 + 1000**2 + 1400**2 + 400**2) / 4)
    assert spliced.layer_mean(1000, ph=0.5) == pytest.approx(0.25**0.5 * 800)


def test_a_tail_alone_is_queried_below_its_threshold():
    tail = rm.fit_severity([1100, 1300, 2000, 4000], "single_pareto", deductible=1000, limit=4000)
    assert tail.layer_mean(1000, 2000) > 0
    with pytest.warns(gr.RatingWarning, match="only to claims above 1,000.*SplicedSeverity"):
        rm.increased_limits_factors(tail, [5000], basic_limit=2000)


def test_a_splice_follows_the_limited_means_of_french_motor_claims(portfolio):
    claims = portfolio("freMTPL2sev")["ClaimAmount"].to_numpy()
    large = np.minimum(claims[claims > 10_000], 1e6)
    tail = rm.fit_severity(large, "single_pareto", deductible=10_000, limit=1e6)
    spliced = rm.SplicedSeverity(claims, tail, threshold=10_000)
    for limit in (5000, 50_000, 250_000, 1e6):
        capped = np.minimum(claims, limit)
        assert abs(spliced.limited_mean(limit) - capped.mean()) < capped.std() / len(claims) ** 0.5


@pytest.mark.parametrize(("threshold", "message"), [(2000, "no claim above"), (50, "small ones")])
def test_the_threshold_must_lie_among_the_claims(threshold, message):
    with pytest.raises(gr.DataError, match=message):
        rm.SplicedSeverity(CLAIMS, TAIL, threshold=threshold)
