"""Solvers for dividends under a barrier."""
