"""Simulated and public portfolios."""

from glmrate.datasets.french import fetch_french_motor
from glmrate.datasets.motor import motor_truth, simulate_motor

__all__ = [
    "fetch_french_motor",
    "motor_truth",
    "simulate_motor",
]
