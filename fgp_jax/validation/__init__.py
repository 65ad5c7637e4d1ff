"""Judging candidates on runs that they did not see. It knows nothing of Gaussian processes."""
