"""Typed cells as numbers, dates, flags or codes, for tables and for edited plans alike."""
