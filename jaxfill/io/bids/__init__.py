"""The sidecars of BIDS recordings."""
