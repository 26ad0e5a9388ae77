"""Commissioning: finding units, and saving, comparing and restoring their parameters."""
