"""The sections of a derivation on dividends and on asymptotes."""
