"""What a label means, where an electrode is, and what the eyes project there."""
