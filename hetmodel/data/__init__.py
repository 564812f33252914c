"""Studies and batches of them, the effect measures, and how each is computed from a table."""
