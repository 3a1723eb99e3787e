"""Measures of a model's prices, on plain arrays: Gini, lift, and tests of fit."""
