"""Solvers for ruin within a horizon, in continuous time."""
