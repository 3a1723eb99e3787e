"""The rate review: premium, development, trend, credibility, the indication and limits."""

from glmrate.ratemaking.standards import (
    buhlmann_credibility,
    fluctuation_bound,
    full_credibility_claims,
    merit_credibility,
    square_root_credibility,
)

__all__ = [
    "buhlmann_credibility",
    "fluctuation_bound",
    "full_credibility_claims",
    "merit_credibility",
    "square_root_credibility",
]
