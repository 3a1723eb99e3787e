"""Scorers, and reaching a model inside a pipeline, a search or a plan."""
