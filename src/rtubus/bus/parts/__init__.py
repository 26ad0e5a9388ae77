"""The structured parts of a controller, built on a device's named points."""
