"""The one road from any input to its result: pick channels, run the method, subtract, judge."""
