"""The CUDA kernels' sources, and the thin layer that calls CuPy."""
