"""Joining claims to the policies that they belong to."""
