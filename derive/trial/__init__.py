"""Trial solutions: from a guess at the value's form to ODEs for its coefficients, and on to their solution."""
