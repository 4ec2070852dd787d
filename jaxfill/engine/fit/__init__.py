"""Step 3: a fitted and checked model of each group, or a stored one laid over it."""
