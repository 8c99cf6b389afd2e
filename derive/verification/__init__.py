"""The verification theorem: that a solution of the equation is the value. What fails here is never published."""
