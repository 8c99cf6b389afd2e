"""The general solver: a monotone scheme on a grid, with a high order wherever the grid resolves the value."""
