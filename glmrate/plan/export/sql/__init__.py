"""A plan as one SELECT, in each database's dialect."""
