"""Simulated and public portfolios."""
