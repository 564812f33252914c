"""Tests of heterogeneity, of moderators and of differences between subgroups."""
