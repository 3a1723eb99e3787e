"""The generalised linear models."""
