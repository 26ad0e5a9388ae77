"""One write, a unit's queue of them, and their order across the line."""
