"""A corpus for training: its stored format, and windows of it."""
