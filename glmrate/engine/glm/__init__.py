"""A likelihood over rows, Newton's method, and the statistics of the fit."""
