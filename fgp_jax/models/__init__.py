"""Fitted models of every kind, the one `fit` that makes them, and the functions that use them."""
