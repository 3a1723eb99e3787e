"""Internal: reading tables, saving and loading."""
