"""Boosting one-way and two-way tables on cross-tabs, and fusing their bands."""
