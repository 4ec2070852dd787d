"""Numerical building blocks that know nothing of recordings or methods."""
