"""Tables and space files. Importing this package imports none of its modules."""
