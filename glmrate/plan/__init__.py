"""Rating plans: what they hold (`core`), how they change (`operations`), and `export`."""
