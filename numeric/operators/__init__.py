"""The terms of the derived equation on a space, and the choice of controls."""
