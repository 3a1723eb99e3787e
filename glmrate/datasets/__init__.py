"""Simulated and public portfolios."""

from glmrate.datasets.published import list_tables, load_table

__all__ = [
    "list_tables",
    "load_table",
]
