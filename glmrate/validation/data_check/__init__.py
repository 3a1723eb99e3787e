"""Looking a portfolio over before any model is fitted to it."""
