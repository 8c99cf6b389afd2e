"""The sections of a derivation for a value with controls: the HJB equation, the safe level and the bound."""
