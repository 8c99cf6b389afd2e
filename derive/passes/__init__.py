"""Passes that turn the derived equation into the form that a rule or a solver needs."""
