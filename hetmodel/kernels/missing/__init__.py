"""Effects with no variance at all: the published iteration, and the profile likelihood."""
