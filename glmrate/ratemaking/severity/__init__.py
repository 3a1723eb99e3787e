"""Severity curves, their fitting, and the limits and layers priced from them."""
