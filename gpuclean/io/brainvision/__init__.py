"""BrainVision and V-Amp: a header, a file of markers, and a file of samples."""
