"""The interval methods. Each registers itself, and names what a family must offer it."""
