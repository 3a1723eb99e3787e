"""The rate review: premium, development, trend, credibility, the indication and limits."""

from glmrate.ratemaking.credibility.poisson_gamma import PoissonGamma
from glmrate.ratemaking.credibility.risk_mix import RiskMix
from glmrate.ratemaking.credibility.standards import (
    buhlmann_credibility,
    fluctuation_bound,
    full_credibility_claims,
    merit_credibility,
    square_root_credibility,
)
from glmrate.ratemaking.review.blended_trend import CredibilityTrend, credibility_trend
from glmrate.ratemaking.review.blending import blend_relativities
from glmrate.ratemaking.review.dates import years_between
from glmrate.ratemaking.review.development import Development, link_ratios
from glmrate.ratemaking.review.earning import earned_exposure
from glmrate.ratemaking.review.indication import (
    Indication,
    loss_ratio_indication,
    pure_premium_indication,
    trended_complement,
)
from glmrate.ratemaking.review.on_level import extend_exposures, parallelogram
from glmrate.ratemaking.review.rates import base_rates, round_rates
from glmrate.ratemaking.review.relativities import RelativityExhibit, relativity_exhibit
from glmrate.ratemaking.review.trend import (
    ExponentialTrend,
    exponential_trend,
    trend_factor,
    trend_period,
)
from glmrate.ratemaking.severity.curve import SeverityCurve
from glmrate.ratemaking.severity.fit import (
    SeverityFit,
    SeverityRanking,
    fit_severity,
    rank_severity,
)
from glmrate.ratemaking.severity.layers import price_layers
from glmrate.ratemaking.severity.limits import (
    deductible_factors,
    increased_limits_factors,
    loss_elimination_ratio,
)
from glmrate.ratemaking.severity.splice import SplicedSeverity

__all__ = [
    "CredibilityTrend",
    "Development",
    "ExponentialTrend",
    "Indication",
    "PoissonGamma",
    "RelativityExhibit",
    "RiskMix",
    "SeverityCurve",
    "SeverityFit",
    "SeverityRanking",
    "SplicedSeverity",
    "base_rates",
    "blend_relativities",
    "buhlmann_credibility",
    "credibility_trend",
    "deductible_factors",
    "earned_exposure",
    "exponential_trend",
    "extend_exposures",
    "fit_severity",
    "fluctuation_bound",
    "full_credibility_claims",
    "increased_limits_factors",
    "link_ratios",
    "loss_elimination_ratio",
    "loss_ratio_indication",
    "merit_credibility",
    "parallelogram",
    "price_layers",
    "pure_premium_indication",
    "rank_severity",
    "relativity_exhibit",
    "round_rates",
    "square_root_credibility",
    "trend_factor",
    "trend_period",
    "trended_complement",
    "years_between",
]
