"""AutoGLM: from columns to bins, and from the tables that the search chose to a model."""
