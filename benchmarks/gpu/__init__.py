"""A GPU's whole first run. See `benchmarks.gpu.__main__`."""
