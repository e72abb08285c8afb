"""New files, for a result that cannot be a copy of the input because its rate differs."""
