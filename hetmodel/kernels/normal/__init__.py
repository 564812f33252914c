"""Normal effects: weighted least squares, the likelihood, Q and the calibrated mixture."""
