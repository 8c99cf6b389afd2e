"""Model files, claims data and the other things that are read from disk."""
