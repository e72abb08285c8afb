"""Tables of text. Only the cells that change are rewritten, each in its own dialect."""
