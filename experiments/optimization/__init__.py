"""Searches, fronts and failure probabilities, against the truth."""
