"""The Extensible Data Format of the lab streaming layer."""
