"""Step 1: the input as a recording, and its channels in groups of one kind and rate."""
