"""A plan from tables that people wrote: dicts, DataFrames and sheets, with bands as labels."""
