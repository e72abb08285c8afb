"""The plain NumPy and SciPy backend."""
