"""The system of equations that a model gives. Reports, proofs and solvers all read it."""
