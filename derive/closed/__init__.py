"""Closed forms, from an ordered list of general rules."""
