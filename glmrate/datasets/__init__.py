"""Simulated and public portfolios."""

from glmrate.datasets.french import fetch_french_motor
from glmrate.datasets.homeowners import homeowners_truth, simulate_homeowners
from glmrate.datasets.motor import motor_truth, simulate_motor
from glmrate.datasets.panel import panel_truth, simulate_panel
from glmrate.datasets.published import list_tables, load_table

__all__ = [
    "fetch_french_motor",
    "homeowners_truth",
    "list_tables",
    "load_table",
    "motor_truth",
    "panel_truth",
    "simulate_homeowners",
    "simulate_motor",
    "simulate_panel",
]
