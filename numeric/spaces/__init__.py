"""Panels of polynomials, and how a function goes on beyond them."""
