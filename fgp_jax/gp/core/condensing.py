"""Very many runs, condensed by the inducing solver into one process on a few thousand of them.

The result has the form of any conditioned process, as if those few runs had been observed with a
small and correlated noise. What the inducing runs miss counts as the same further noise in every
run: each run's own share would make the process interpolate those few, and ignore the rest.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import kernel_of, noise_shares, on_latent_scale
from fgp_jax.gp.core.gaussian import Conditioned, log_volume
from fgp_jax.gp.core.latent import guidance, projected
from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.solvers.inducing import Inducing, Sums, features_of, weighted_sums
from fgp_jax.gp.core.structure import Structure
from fgp_jax.gp.core.training import Frame, Table
from fgp_jax.tracing import sequential_on_cpu

_CHUNK = 2048
# As a share of the prior variance. Below it, a difference of variances is rounding error.
_LEAST_SHARE = 1e-11


class Basis(NamedTuple):
    """The inducing runs, and the share of σ² that they miss of a typical other run."""

    inducing: Inducing
    missed: Float[Array, ""]


@functools.partial(jax.jit, static_argnums=0)
def basis_of(structure: Structure, state: Conditioned, points: Array, others: Array) -> Basis:
    """The basis of these `points`, for the kernel of `state`."""
    kernel = kernel_of(structure, state)
    matrix = kernel(points, points)
    steady = add_diagonal(matrix, _LEAST_SHARE * jnp.diagonal(matrix))
    inducing = Inducing(points, stable_whitener(steady)[0])
    return Basis(inducing, features_of(kernel, inducing, others)[1].mean() + _LEAST_SHARE)


def chunks_of(frame: Frame, matrix: Any, y: Any, noise: Any) -> list[Table]:
    """Runs in the user's units, as scaled tables of one size."""
    n = len(y)
    columns = (matrix, y, np.zeros(n) if noise is None else noise, np.ones(n), np.arange(n))
    return [
        frame.scaled(Table(*(pad_rows(each[start : start + _CHUNK], _CHUNK) for each in columns)))
        for start in range(0, n, _CHUNK)
    ]


def condensed(
    structure: Structure,
    frame: Frame,
    pilots: tuple[Conditioned, ...],
    basis: Basis,
    chunks: list[Table],
) -> list[Conditioned]:
    """The processes that have seen all `chunks`, with the parameters, mean and σ² of the `pilots`.

    Those differ only in their guides, so one pass serves them all.
    """
    size, count = len(basis.inducing.points), len(pilots)
    total: Any = (Sums(np.zeros((size, size)), np.zeros((count, size))), np.zeros(count))  # type: ignore[arg-type]
    for chunk in chunks:
        # Waiting keeps only one sum in memory.
        total = jax.block_until_ready(_added(structure, frame, pilots, basis, total, chunk))
    return _solved(structure, pilots, basis, *total)


@functools.partial(jax.jit, static_argnums=0)
def about_the_trend(
    structure: Structure, frame: Frame, state: Conditioned, chunk: Table
) -> tuple[Float[Array, "runs coordinates"], Float[Array, "runs"]]:
    """What kernels see of the runs, and their latent outputs less the mean."""
    y = on_latent_scale(structure, frame, state.values, chunk)[0].y
    trend = structure.regressors(state.background, chunk.x) @ state.beta
    return structure.coordinates(state.background, chunk.x), y - trend


@functools.partial(jax.jit, static_argnums=0)
def _added(
    structure: Structure,
    frame: Frame,
    states: tuple[Conditioned, ...],
    basis: Basis,
    total: Any,
    chunk: Table,
) -> tuple[Sums, Array]:
    """The sums, and the log-likelihoods if all were noise, with one more chunk."""
    state = states[0]
    latent, log_slopes = on_latent_scale(structure, frame, state.values, chunk)
    offsets = jnp.stack([guidance(each, chunk.x)[0] for each in states])
    y = about_the_trend(structure, frame, state, chunk)[1][None] - offsets
    noise = noise_shares(structure, state.values, latent.noise) + basis.missed
    features = features_of(kernel_of(structure, state), basis.inducing, chunk.x)[0]
    spread = (state.variance * noise)[None]
    terms = jnp.log(2 * math.pi * spread * frame.y_scale**2) + y**2 / spread
    more = weighted_sums(features, y, chunk.mask / noise), log_slopes.sum() - terms @ chunk.mask / 2
    return jax.tree.map(jnp.add, total, more)


@functools.partial(jax.jit, static_argnums=0)
def _solved(
    structure: Structure, states: tuple[Conditioned, ...], basis: Basis, sums: Sums, as_noise: Array
) -> list[Conditioned]:
    (points, whitener), size = basis.inducing, len(sums.information)
    root = stable_whitener(add_diagonal(sums.information, jnp.ones(size)))[0]
    # The share of the weights' prior variance that the runs explain, as R'R for a lower R.
    explained = add_diagonal(-root.T @ root, jnp.full(size, 1 + _LEAST_SHARE))
    inverse = stable_whitener(explained[::-1, ::-1])[0][::-1, ::-1].T
    factor = jnp.tril(inverse.T @ explained) * (1 - 2 * _LEAST_SHARE) @ whitener

    def solved(state: Conditioned, projection: Array, as_noise: Array) -> Conditioned:
        white = root @ projection
        weights = white @ root
        # The outputs at the inducing runs that would lead to this process. Only a batch needs them.
        pseudo = _unwhitened(*jax.lax.stop_gradient((whitener, inverse @ (weights @ inverse))))
        return with_known_mean(state, size)._replace(
            alpha=weights @ whitener,
            whitener=factor,
            outputs=structure.regressors(state.background, points) @ state.beta + pseudo,
            log_likelihood=as_noise - log_volume(root) + white @ white / state.variance / 2,
        )

    return list(map(solved, states, sums.projection, as_noise))


@sequential_on_cpu
def _unwhitened(whitener: Array, white: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(whitener, white, lower=True)


def with_known_mean(pilot: Conditioned, size: int) -> Conditioned:
    """What a condensed process of this size keeps of its pilot."""
    terms = len(pilot.beta)
    shapes = {
        "term_whitener": (terms, terms),
        "term_weights": (size, terms),
        "stand_in_noise": (size,),
        "jitter": (),
    }
    return pilot._replace(**{name: np.zeros(shape) for name, shape in shapes.items()})  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def left_out(
    structure: Structure, frame: Frame, data: Table, state: Conditioned, basis: Basis, chunk: Table
) -> tuple[Array, Array, Array]:
    """Each run's latent output, and its mean and variance with noise given all other runs."""
    latent = on_latent_scale(structure, frame, state.values, chunk)[0]
    own = noise_shares(structure, state.values, latent.noise)
    missed = features_of(kernel_of(structure, state), basis.inducing, chunk.x)[1]
    seen = projected(structure, data, state, chunk.x)
    doubt = jnp.maximum(seen.variance / state.variance - missed, 0)
    kept = jnp.maximum(1 - doubt / (own + basis.missed), 1e-6)
    errors = (latent.y - seen.mean) / kept
    return (
        latent.y,
        latent.y - errors,
        state.variance * (doubt / kept + missed + own + _LEAST_SHARE),
    )
