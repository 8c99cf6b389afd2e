"""Integrals in double precision."""
