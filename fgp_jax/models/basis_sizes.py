"""How many basis functions sampled curves need, judged by how well a model predicts."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from fgp_jax.gp.core.sizes import MOST_APPROXIMATED_RUNS
from fgp_jax.gp.core.training import checked_data
from fgp_jax.gp.parts.automatic import screening_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve
from fgp_jax.models.fit import fit
from fgp_jax.progress import shown_as
from fgp_jax.splines import Basis, cross_gram, gram

_MOST_RUNS, _HALVINGS = 500, 3
# Leave-one-out errors are noisy, so detail is given up only for a clear gain.
_CLEAR_GAIN = 0.9


@shown_as("Choosing basis sizes")
def choose_basis_sizes(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike,
    spec: ModelSpec | None = None,
    *,
    curves: Iterable[str] | None = None,
    noise_variance: ArrayLike | None = None,
) -> dict[str, int]:
    """A basis size for each curve: its size in `runs`, halved while that predicts clearly better.

    Give training runs only, in a basis fine enough to lose nothing of the samples. Each candidate
    is scored by the leave-one-out error of a fit, on at most 500 runs. It needs concrete data.

    Args:
        key: starts the fits.
        runs: the training runs.
        y: their outputs.
        spec: the model that is to be fitted. For the automatic one its quick form is tried.
        curves: the curves whose sizes may change; all by default. A field keeps its size.
        noise_variance: as in `fit`.
    """
    y, noise = checked_data(runs, y, noise_variance, MOST_APPROXIMATED_RUNS)
    space = runs.space
    every = [name for name, each in space.curves.items() if isinstance(each, Curve)]
    bases = {name: space.curve(name).basis for name in (every if curves is None else curves)}
    rows = np.linspace(0, len(runs) - 1, min(len(runs), _MOST_RUNS)).astype(int)
    runs, y, noise = runs[rows], y[rows], None if noise is None else noise[rows]

    def error(sizes: dict[str, int]) -> float:
        # Coarse curves are written in the fine basis, so that the fits share compiled code.
        coarse = {name: runs[name] @ _coarsening(bases[name], sizes[name]) for name in sizes}
        coarsened = Runs(space, {name: runs[name] for name in space.names} | coarse)
        model = fit(key, coarsened, y, screening_spec(spec), noise_variance=noise)
        return float(np.sqrt(np.mean((y - np.asarray(model.leave_one_out().mean)) ** 2)))

    best, least = {name: basis.size for name, basis in bases.items()}, None
    for _ in range(_HALVINGS):
        halved = {name: max(size // 2, bases[name].order) for name, size in best.items()}
        if halved == best:
            break
        least = error(best) if least is None else least
        if not (score := error(halved)) < _CLEAR_GAIN * least:
            break
        best, least = halved, score
    return best


def _coarsening(fine: Basis, size: int) -> np.ndarray:
    """Projects rows of coefficients on a basis of `size` functions, and back."""
    if size == fine.size:
        return np.eye(size)
    coarse = type(fine)(size, fine.order)
    cross = cross_gram(fine, coarse)
    return np.linalg.solve(gram(coarse), cross.T).T @ np.linalg.solve(gram(fine), cross).T
