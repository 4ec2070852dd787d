"""Choose a method, run it by chunks, check it, and build the result."""
