"""The routes that a check can take, and its result."""
