"""The Bayesian GLM."""
