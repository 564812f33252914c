"""Effects in clusters: the three-level likelihood."""
