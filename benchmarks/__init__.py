"""rtubus and other masters on a simulated line. Run `python -m benchmarks --help` (Linux only)."""
