"""A price that is a sum over perils, with or without instruments."""
