"""Arrays, MNE objects and one module for each file format, all as one kind of `Recording`."""
