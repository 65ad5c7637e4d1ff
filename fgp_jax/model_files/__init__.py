"""Stored models: the archive, and the spaces and specifications in it."""
