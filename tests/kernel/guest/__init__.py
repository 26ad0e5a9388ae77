"""What runs inside the emulated machine. It only acts and reports; the host judges."""
