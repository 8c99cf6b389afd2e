"""The HJB equation of a controlled model, its first-order conditions and its regimes."""
