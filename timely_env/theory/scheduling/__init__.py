"""Which process to sample."""
