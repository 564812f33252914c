"""Searches in one dimension, quantiles of mixtures, and checks of input."""
