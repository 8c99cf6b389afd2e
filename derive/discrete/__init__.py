"""Derivations for models that move in steps."""
