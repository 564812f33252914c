"""Integrals over the variances, and the distributions that they give."""
