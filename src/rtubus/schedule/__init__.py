"""What goes on the line next. Plain synchronous code: the time is always passed in."""
