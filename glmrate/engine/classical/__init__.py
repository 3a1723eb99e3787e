"""Credibility and minimum bias, which work on totals and need no likelihood."""
