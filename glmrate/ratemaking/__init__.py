"""The rate review, credibility, limits and layers, and experience rating."""

from glmrate.ratemaking.credibility.claim_count import ClaimCount, blend_claim_count
from glmrate.ratemaking.credibility.poisson_gamma import PoissonGamma
from glmrate.ratemaking.credibility.risk_mix import RiskMix
from glmrate.ratemaking.credibility.standards import (
    buhlmann_credibility,
    fluctuation_bound,
    full_credibility_claims,
    merit_credibility,
    square_root_credibility,
)
from glmrate.ratemaking.experience.fitting import SplitPlanFit, fit_split_plan
from glmrate.ratemaking.experience.programs import ProgramEffect, program_effect
from glmrate.ratemaking.experience.split_plan import SplitPlan
from glmrate.ratemaking.review.blended_trend import CredibilityTrend, credibility_trend
from glmrate.ratemaking.review.blending import blend_relativities
from glmrate.ratemaking.review.bornhuetter_ferguson import bornhuetter_ferguson
from glmrate.ratemaking.review.dates import years_between
from glmrate.ratemaking.review.development import Development, link_ratios
from glmrate.ratemaking.review.earning import earned_exposure
from glmrate.ratemaking.review.earning_curves import earning_curve
from glmrate.ratemaking.review.guarantees import rate_guarantee
from glmrate.ratemaking.review.indication import (
    Indication,
    loss_ratio_indication,
    pure_premium_indication,
    trended_complement,
)
from glmrate.ratemaking.review.on_level import extend_exposures, parallelogram
from glmrate.ratemaking.review.rates import base_rates, round_rates
from glmrate.ratemaking.review.relativities import RelativityExhibit, relativity_exhibit
from glmrate.ratemaking.review.territory_units import recode_units, unit_mismatches, unit_stability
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
from glmrate.ratemaking.severity.layer_trend import ground_up_trend, layer_trend
from glmrate.ratemaking.severity.layers import price_layers
from glmrate.ratemaking.severity.limits import (
    deductible_factors,
    increased_limits_factors,
    loss_elimination_ratio,
)
from glmrate.ratemaking.severity.splice import SplicedSeverity
from glmrate.ratemaking.severity.tower import TowerCredibility, tower_credibility

__all__ = [
    "ClaimCount",
    "CredibilityTrend",
    "Development",
    "ExponentialTrend",
    "Indication",
    "PoissonGamma",
    "ProgramEffect",
    "RelativityExhibit",
    "RiskMix",
    "SeverityCurve",
    "SeverityFit",
    "SeverityRanking",
    "SplicedSeverity",
    "SplitPlan",
    "SplitPlanFit",
    "TowerCredibility",
    "base_rates",
    "blend_claim_count",
    "blend_relativities",
    "bornhuetter_ferguson",
    "buhlmann_credibility",
    "credibility_trend",
    "deductible_factors",
    "earned_exposure",
    "earning_curve",
    "exponential_trend",
    "extend_exposures",
    "fit_severity",
    "fit_split_plan",
    "fluctuation_bound",
    "full_credibility_claims",
    "ground_up_trend",
    "increased_limits_factors",
    "layer_trend",
    "link_ratios",
    "loss_elimination_ratio",
    "loss_ratio_indication",
    "merit_credibility",
    "parallelogram",
    "price_layers",
    "program_effect",
    "pure_premium_indication",
    "rank_severity",
    "rate_guarantee",
    "recode_units",
    "relativity_exhibit",
    "round_rates",
    "square_root_credibility",
    "tower_credibility",
    "trend_factor",
    "trend_period",
    "trended_complement",
    "unit_mismatches",
    "unit_stability",
    "years_between",
]
