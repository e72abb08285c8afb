"""Cleans a stream as it arrives, in NumPy, so that nothing ever waits for a compiler."""
