"""Scores any denoiser under the same protocols: what it removes, what it harms, and its time."""
