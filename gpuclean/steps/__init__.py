"""The steps of cleaning. Each is a small object of settings that makes a signal of another."""
