"""Very many runs, taken by the inducing solver into one process on a few thousand of them.

The result has the form of any process, as if those few runs had been observed with a small and
correlated noise. What the inducing runs miss counts as the same further noise in every run: each
run's own share would make the process interpolate those few, and ignore the rest.

Here a `pilot` is a process of one component, whose parameters, mean and σ² are taken as known.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.gp.core.conditioning import noise_shares, on_latent_scale
from fgp_jax.gp.core.gaussian import Solution, log_volume
from fgp_jax.gp.core.linalg import add_diagonal, stable_whitener
from fgp_jax.gp.core.process import Drift, Process
from fgp_jax.gp.core.sizes import pad_rows
from fgp_jax.gp.core.solvers.inducing import Inducing, Sums, features_of, weighted_sums
from fgp_jax.gp.core.training import Scaling, Table
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, sequential_on_cpu, stacked

_CHUNK = 2048
# As a share of the prior variance. Below it, a difference of variances is rounding error.
_LEAST_SHARE = 1e-11


class InducingRuns(NamedTuple):
    """The inducing runs, and the share of σ² that they miss of a typical other run."""

    inducing: Inducing
    missed: Float[Array, ""]


@program()
def inducing_runs(pilot: Process, points: Array) -> InducingRuns:
    """These `points` as the pilot's kernel sees them."""
    kernel = pilot.component(0).kernel
    matrix = kernel(points, points)
    steady = add_diagonal(matrix, _LEAST_SHARE * jnp.diagonal(matrix))
    inducing = Inducing(points, stable_whitener(steady)[0])
    missed = features_of(kernel, inducing, pilot.table.x)[1].mean()
    return InducingRuns(inducing, missed + _LEAST_SHARE)


def chunks_of(scaling: Scaling, matrix: Any, y: Any, noise: Any) -> Iterator[Table]:
    """Runs in the user's units, as scaled tables of one size."""
    n = len(y)
    columns = (matrix, y, np.zeros(n) if noise is None else noise, np.ones(n), np.arange(n))
    for start in range(0, n, _CHUNK):
        rows = (pad_rows(each[start : start + _CHUNK], _CHUNK) for each in columns)
        yield scaling.scaled(Table(*rows))


def through_inducing_runs(
    pilot: Process, table: Table, chunks: Iterator[Table], drifts: Sequence[Drift | None]
) -> list[Process]:
    """For each drift, the process on the runs of `table` that has seen all the `chunks`."""
    size, count, runs = len(table.y), len(drifts), inducing_runs(pilot, table.x)
    total: Any = (Sums(np.zeros((size, size)), np.zeros((count, size))), np.zeros(count))  # type: ignore[arg-type]
    for chunk in chunks:
        # Waiting keeps only one sum in memory.
        total = jax.block_until_ready(_added(pilot, tuple(drifts), runs, total, chunk))
    found = _solved(pilot, runs, *total)
    return [on_table(pilot, table, drift, **own) for drift, own in zip(drifts, found, strict=True)]


def on_table(pilot: Process, table: Table, drift: Drift | None, **solved: Any) -> Process:
    """The process on the inducing runs, whose `Solution` differs from the pilot's by `solved`."""
    own, size = pilot.component(0).solution, len(table.y)
    known_mean: dict[str, Any] = {
        "term_whitener": np.zeros((len(own.beta),) * 2),
        "term_weights": np.zeros((size, len(own.beta))),
        "stand_in_noise": np.zeros(size),
        "jitter": np.zeros(()),
    }
    solutions = stacked([own._replace(**known_mean, **solved)])
    return jax.device_put(pilot.replace(table=table, solutions=solutions, drift=drift))


@program()
def about_the_trend(
    pilot: Process, chunk: Table
) -> tuple[Float[Array, "runs coordinates"], Float[Array, "runs"]]:
    """What kernels see of the runs, and their latent outputs less the mean."""
    component = pilot.component(0)
    own = component.solution
    y = on_latent_scale(pilot.replace(table=chunk), own.values)[0].y
    points = pilot.structure.coordinates(own.background, chunk.x)
    return points, y - component.regressors(chunk.x) @ own.beta


@program()
def _added(
    pilot: Process, drifts: tuple, runs: InducingRuns, total: Any, chunk: Table
) -> tuple[Sums, Array]:
    """The sums, and the log-likelihoods if all were noise, with one more chunk."""
    component = pilot.component(0)
    own = component.solution
    latent, log_slopes = on_latent_scale(pilot.replace(table=chunk), own.values)
    offsets = jnp.stack([pilot.replace(drift=each).drift_at(chunk.x)[0] for each in drifts])
    y = about_the_trend(pilot, chunk)[1][None] - offsets
    noise = noise_shares(pilot.structure, own.values, latent.noise) + runs.missed
    features = features_of(component.kernel, runs.inducing, chunk.x)[0]
    spread = (own.variance * noise)[None]
    terms = jnp.log(2 * math.pi * spread * pilot.scaling.y_scale**2) + y**2 / spread
    more = weighted_sums(features, y, chunk.mask / noise), log_slopes.sum() - terms @ chunk.mask / 2
    return jax.tree.map(jnp.add, total, more)


@program()
def _solved(
    pilot: Process, runs: InducingRuns, sums: Sums, as_noise: Array
) -> list[dict[str, Array]]:
    component, (points, whitener), size = pilot.component(0), runs.inducing, len(sums.information)
    own: Solution = component.solution
    root = stable_whitener(add_diagonal(sums.information, jnp.ones(size)))[0]
    # The share of the weights' prior variance that the runs explain, as R'R for a lower R.
    explained = add_diagonal(-root.T @ root, jnp.full(size, 1 + _LEAST_SHARE))
    inverse = stable_whitener(explained[::-1, ::-1])[0][::-1, ::-1].T
    factor = jnp.tril(inverse.T @ explained) * (1 - 2 * _LEAST_SHARE) @ whitener

    def solved(projection: Array, as_noise: Array) -> dict[str, Array]:
        white = root @ projection
        weights = white @ root
        # The outputs at the inducing runs that would lead to this process. Only a batch needs them.
        pseudo = _unwhitened(*jax.lax.stop_gradient((whitener, inverse @ (weights @ inverse))))
        return {
            "alpha": weights @ whitener,
            "whitener": factor,
            "outputs": component.regressors(points) @ own.beta + pseudo,
            "log_likelihood": as_noise - log_volume(root) + white @ white / own.variance / 2,
        }

    return list(map(solved, sums.projection, as_noise))


@sequential_on_cpu
def _unwhitened(whitener: Array, white: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(whitener, white, lower=True)


def left_out(process: Process, pilot: Process, chunks: Iterator[Table]) -> list[Any]:
    """Each run's latent output, its mean given all other runs, and three parts of its variance.

    Those are the doubt of the mean, the nugget, and the known noise.
    """
    runs = inducing_runs(pilot, process.table.x)
    pieces = [jax.block_until_ready(_left_out(process, runs, chunk)) for chunk in chunks]
    return [array_module(each).concatenate(each) for each in zip(*pieces, strict=True)]


@program()
def _left_out(process: Process, runs: InducingRuns, chunk: Table) -> tuple[Array, ...]:
    component = process.replace(unresolved=None).component(0)
    own = component.solution
    latent = on_latent_scale(process.replace(table=chunk), own.values)[0]
    noise = noise_shares(process.structure, own.values, latent.noise)
    missed = features_of(component.kernel, runs.inducing, chunk.x)[1]
    seen = component.project(chunk.x)
    doubt = jnp.maximum(seen.variance / own.variance - missed, 0)
    kept = jnp.maximum(1 - doubt / (noise + runs.missed), 1e-6)
    errors = (latent.y - seen.mean) / kept
    doubt = doubt / kept + missed + _LEAST_SHARE
    nugget = process.structure.nugget(own.values) * jnp.ones_like(noise)
    return latent.y, latent.y - errors, *(own.variance * v for v in (doubt, nugget, noise - nugget))
