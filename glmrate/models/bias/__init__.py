"""Minimum bias."""
