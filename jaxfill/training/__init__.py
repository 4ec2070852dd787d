"""Training: state, step, sharding, input, checkpoints and export."""
