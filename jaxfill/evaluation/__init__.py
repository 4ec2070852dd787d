"""Simulated signals and error measures."""
