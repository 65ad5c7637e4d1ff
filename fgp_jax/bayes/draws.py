"""Statistics of a quantity that has one value for each draw."""

from jaxtyping import Array, Float

from fgp_jax.errors import checked_level
from fgp_jax.tracing import array_module


def central_interval(values: Float[Array, "draws *rest"], level: float) -> tuple[Array, Array]:
    """The quantiles over the draws between which lies the probability `level`."""
    level = checked_level(level)
    xp = array_module(values)
    ends = xp.quantile(xp.asarray(values), xp.array([1 - level, 1 + level]) / 2, axis=0)
    return ends[0], ends[1]


def rank_probabilities(values: Float[Array, "draws inputs"]) -> Float[Array, "inputs ranks"]:
    """How often each input has each rank, from the largest down. Ties share their ranks."""
    xp = array_module(values)
    values = xp.asarray(values)
    holds = values[:, :, None] == xp.sort(values, axis=1)[:, None, ::-1]
    return (holds / holds.sum(axis=2, keepdims=True)).mean(axis=0)
