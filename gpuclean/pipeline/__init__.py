"""The pipeline from any input to its result: pick channels, run the method, and subtract."""
