"""Models of output curves and of several outputs, built on the models of one number."""
