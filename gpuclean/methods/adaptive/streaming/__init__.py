"""The default method on a live stream, where each sample may depend only on the past."""
