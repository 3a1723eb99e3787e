"""Internal: the estimators, which `glmrate` exports."""
