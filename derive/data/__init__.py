"""Samples of claims: reading them as people save them, and carrying them into a model."""
