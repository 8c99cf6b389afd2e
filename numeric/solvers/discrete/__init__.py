"""Solvers for models that move in steps."""
