"""From derived expressions to functions of arrays."""
