"""EEGLAB sets."""
