"""The credibility estimators."""
