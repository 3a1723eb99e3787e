"""Internal: families, links and solvers. It knows arrays, not tables."""
