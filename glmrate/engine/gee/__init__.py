"""Generalised estimating equations and their working correlations."""
