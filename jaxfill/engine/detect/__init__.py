"""Step 2: the gaps, from `jaxfill.detect` and from reviewed marks."""
