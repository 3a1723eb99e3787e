"""The charts of `glmrate.plot`, and the HTML report."""
