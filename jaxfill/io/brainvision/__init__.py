"""BrainVision: a header, a file of markers, and one of samples."""
