"""The estimators, a folder for each kind. What they share is in `base`."""
