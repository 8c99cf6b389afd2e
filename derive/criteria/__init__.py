"""What is optimised and by whom, and what happens at the boundary."""
