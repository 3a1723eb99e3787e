"""Making a plan from a model, and combining, editing and comparing plans."""
