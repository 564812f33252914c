"""Blocks of text, number formats and atomic files."""
