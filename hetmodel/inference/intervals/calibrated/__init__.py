"""The `calibrated` intervals, which are ours: one module for each kind of likelihood.

All of them allow for the uncertainty in tau2, where the usual methods take its estimate as exact.
"""
