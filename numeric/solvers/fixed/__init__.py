"""Solvers for the probability of ruin under a fixed policy."""
