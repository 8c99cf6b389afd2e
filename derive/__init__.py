"""Exact mathematics in SymPy: the model language, the laws and the derivations. No grids."""
