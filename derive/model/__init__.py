"""A model: its structure, its parameters' values, and the questions that those values answer."""
