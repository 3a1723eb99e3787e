"""Internal: rating plans, their edits and their exports."""
