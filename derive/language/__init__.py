"""From a model file's text to expressions, and back."""
