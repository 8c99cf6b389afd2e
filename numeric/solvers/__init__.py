"""The solvers, and the registry that chooses among them."""
