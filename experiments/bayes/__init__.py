"""Posteriors: their calibration, coverage and speed."""
