"""How a kernel is run: in Python or compiled, eight numbers at a time, and on threads."""
