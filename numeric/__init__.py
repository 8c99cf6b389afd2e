"""Vectorised solvers, lambdified from the derivations."""
