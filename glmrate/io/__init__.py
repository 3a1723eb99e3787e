"""Files: portfolios in, claims joined to them, and models saved and loaded."""
