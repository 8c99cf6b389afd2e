"""Derivations for the other questions of ruin theory: penalties, renewal arrivals, dividends and asymptotes."""
