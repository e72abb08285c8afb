"""Self-contained HTML pages: one for a recording, an index, and a comparison of methods."""
