"""Benchmarks of mixed inputs and of fields: `python -m experiments.kinds.table`."""
