"""Making sense of a line that another master drives."""
