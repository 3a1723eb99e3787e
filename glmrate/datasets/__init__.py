"""Simulated and public portfolios."""

from glmrate.datasets.motor import motor_truth, simulate_motor

__all__ = [
    "motor_truth",
    "simulate_motor",
]
