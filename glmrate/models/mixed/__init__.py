"""The mixed model, and what it shares with the Bayesian one."""
