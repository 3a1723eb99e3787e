"""Distributions of the response and their links. `base` says what a family supplies."""
