"""The arithmetic of the steps: filters, mains hum, interpolation and resampling."""
