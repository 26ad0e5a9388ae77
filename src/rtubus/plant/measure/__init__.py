"""Measuring a line, by reading from it or by listening to it, and saying what the figures mean."""
