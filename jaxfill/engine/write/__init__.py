"""Step 5: the result, with its summary, notes and tables."""
