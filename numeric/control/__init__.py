"""The numerical solvers for control problems, and for fixed policies under a discount or capital injections."""
