"""The record of a derivation: its steps and its named results."""
