"""Credibility standards, and the models in which credibility is exact."""
