"""Policy iteration on adaptive panels. A fixed policy is the case with nothing to improve."""
