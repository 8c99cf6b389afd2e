"""Closed forms in numbers: vectorised, and safe from overflow."""
