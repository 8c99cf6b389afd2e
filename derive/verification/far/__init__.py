"""What happens far out and late: admissibility, growth, and values that are infinite."""
