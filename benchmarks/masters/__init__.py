"""The programs that are measured. Each reads a `Task` over and over, in a process of its own."""
