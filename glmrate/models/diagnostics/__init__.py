"""What a fit says about its own terms and rows: what to add, influence and collinearity."""
