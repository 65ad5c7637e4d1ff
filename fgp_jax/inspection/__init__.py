"""What is read from a model: its summary, notices, importances and weights."""
