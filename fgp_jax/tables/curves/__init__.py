"""From samples to coefficients, and to a space that suits them."""
