"""Which columns, rows and files are which input of which run."""
