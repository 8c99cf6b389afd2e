"""Value functions of several states."""
