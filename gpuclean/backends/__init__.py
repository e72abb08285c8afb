"""The few hot primitives, for NumPy, Numba, PyTorch and CuPy, and the choice among them."""
