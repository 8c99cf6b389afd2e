"""Monte Carlo, from the model's text."""
