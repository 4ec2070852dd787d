"""MNE-Python's objects, FIF, and the formats that we read through MNE-Python."""
