"""The posterior of a GLM with random terms, and draws from it."""
