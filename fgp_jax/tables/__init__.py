"""Tables and space files. Importing this package imports none of its modules.

`reader.read_table` takes three steps: `cells` turns a file into a `Sheet`, `layouts` finds each
input and output in it, and `curves` projects samples on a basis, which gives a `Dataset`.
"""
