"""The ways to do a likelihood's linear algebra.

A solver is a function `(training, searching) -> loss`, where `loss(vector)` is minus
the log of the spec's objective, without its prior, on the model's scale. The loss has derivatives
of every order in the vector and, unless `searching`, in the training data. A constant tiny
jitter keeps it smooth, and it is NaN where the kernel matrix still fails.
"""

from collections.abc import Callable

from jaxtyping import Array

from fgp_jax.gp.core.sizes import is_large
from fgp_jax.gp.core.solvers.dense import dense_solver
from fgp_jax.gp.core.solvers.tiled import tiled_solver
from fgp_jax.gp.core.training import Training


def loss_function(training: Training, searching: bool = False) -> Callable[[Array], Array]:
    """The loss by the solver that suits the data."""
    tiled = is_large(training.size) and training.structure.spec.objective != "leave_one_out"
    return (tiled_solver if tiled else dense_solver)(training, searching)
