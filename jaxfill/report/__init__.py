"""Tables and pictures of a repair."""
