"""Models made of other models: frequency times severity, and sums over perils."""
