"""What every estimator shares: the base classes, the warnings of a fit, and relativities."""
