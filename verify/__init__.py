"""Independent checks. Nothing here shares a discretisation with the solvers that it checks."""
