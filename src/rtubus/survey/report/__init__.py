"""A line's figures as text, data and an HTML page."""
