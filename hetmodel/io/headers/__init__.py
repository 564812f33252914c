"""What a header says: its words, its unit, its level and the role that it names."""
