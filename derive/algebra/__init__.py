"""Exact expressions: their evaluation to any precision, targeted rewrites, and the limits on SymPy's work."""
