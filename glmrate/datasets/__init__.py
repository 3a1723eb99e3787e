"""Simulated and public portfolios."""

from glmrate.datasets.french import fetch_french_motor
from glmrate.datasets.homeowners import homeowners_truth, simulate_homeowners
from glmrate.datasets.motor import motor_truth, simulate_motor
from glmrate.datasets.published import list_tables, load_table

__all__ = [
    "fetch_french_motor",
    "homeowners_truth",
    "list_tables",
    "load_table",
    "motor_truth",
    "simulate_homeowners",
    "simulate_motor",
]
