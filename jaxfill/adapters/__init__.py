"""The engine for scikit-learn, and for the recordings of a whole study."""
