"""Counts: each study's exact likelihood, and its maximum under normal random effects."""
