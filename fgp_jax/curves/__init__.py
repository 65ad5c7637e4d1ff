"""From runs to output curves: the grid, the routes, and the numbers that are read off a curve."""
