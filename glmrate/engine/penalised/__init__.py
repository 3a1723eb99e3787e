"""Penalties, the steps that minimise them, and the choice of their strengths."""
