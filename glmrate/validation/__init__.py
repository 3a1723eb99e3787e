"""Internal: measures on plain arrays, which `glmrate` exports."""
