"""The plots. Each takes an axis or None, and plain arrays and words; it returns the axis that it drew on."""
