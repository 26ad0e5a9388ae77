"""The async API: a bus, its devices and their polls."""
