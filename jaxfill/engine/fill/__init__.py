"""Step 4: the fills, chunk by chunk, and an account of each channel."""
