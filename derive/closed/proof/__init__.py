"""Proof by substitution: a closed form is put into the system that the model gives, before it is published."""
