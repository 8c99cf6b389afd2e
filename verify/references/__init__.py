"""The probability of ruin under a fixed policy, found anew in mpmath."""
