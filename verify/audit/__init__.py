"""The auditor: compares printed claims with what the engine derives and solves."""
