"""Choosing the next runs from a model, and the loop that optimises a simulator."""
