"""Finding out what is on a line, by reading from it or by listening to it."""
