"""Flax NNX networks and their losses."""
