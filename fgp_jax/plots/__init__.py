"""Plots of bases, designs and models.

Each draws on `ax`, or on a new pyplot figure without one, and returns the axes: show it with
`matplotlib.pyplot.show()` or save it with `ax.figure.savefig`. None changes `rcParams`.
`styled_axes`, `Colour` and `drawing_grid` give plots of your own the same look.
"""

from fgp_jax.plots.accuracy import error_over_time, histories, leave_one_out, predicted
from fgp_jax.plots.calibration import calibration
from fgp_jax.plots.inputs import basis, design
from fgp_jax.plots.optimization import convergence, matching, pareto
from fgp_jax.plots.sensitivity import (
    importance,
    influence_map,
    mean_derivative,
    sobol_indices,
    variance_shares,
    weight_curve,
)
from fgp_jax.plots.style import Colour, drawing_grid, styled_axes

__all__ = [
    "Colour",
    "basis",
    "calibration",
    "convergence",
    "design",
    "drawing_grid",
    "error_over_time",
    "histories",
    "importance",
    "influence_map",
    "leave_one_out",
    "matching",
    "mean_derivative",
    "pareto",
    "predicted",
    "sobol_indices",
    "styled_axes",
    "variance_shares",
    "weight_curve",
]
