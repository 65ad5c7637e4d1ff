"""How the output responds, on average, to raising a curve at each time."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fgp_jax.errors import whole_number
from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import in_threads, program
from fgp_jax.progress import shown_as
from fgp_jax.sensitivity.distribution import REPLICATES, distribution_of
from fgp_jax.splines import AnyBasis, factors_of, gram, kronecker
from fgp_jax.tracing import AnyArray, array_module, as_floats, sequential_on_cpu

_COVARIANCE_POINTS, _LEAST_POINTS = 256, 256
# On the unit scale. A shorter step would magnify the rounding errors of a smooth model.
_STEP = 3e-3
# For `varied`: the share of the effect's variance that smoothing may cost, the penalties that are
# tried, and the share of the domain over which the derivative fades where the runs do not hold it.
_MOST_LOST, _PENALTIES, _FADING = 1e-3, np.logspace(-11, -3, 17), 0.3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MeanDerivative:
    """g(t), such that adding a small δ(t) to the curve adds ∫ g(t) δ(t) dt to the mean output.

    Attributes:
        t: points in the curve's domain. For a field `(u, v)`, and the next two are then maps.
        mean: g at each, in the output's units for each unit of the curve and of its domain.
        std: its standard deviation, from the surrogate's uncertainty and the error of integration.
        name: the curve.
        distribution: what was assumed of the inputs, in words.
    """

    t: Any
    mean: Float[Array, "*points"]
    std: Float[Array, "*points"]
    name: str = dataclasses.field(metadata={"static": True})
    distribution: str = dataclasses.field(metadata={"static": True})

    def interval(
        self, level: float = 0.9
    ) -> tuple[Float[AnyArray, "points"], Float[AnyArray, "points"]]:
        """The central interval at each t."""
        return Prediction(self.mean, self.std).interval(level)


@shown_as("Averaging the derivative")
def mean_derivative(
    key: PRNGKeyArray,
    model: Model,
    name: str,
    t: Any = None,
    *,
    sample: Runs | None = None,
    points: int = 2048,
    varied: bool = False,
) -> MeanDerivative:
    """The signed derivative of the output with respect to f(t), averaged over the inputs.

    It is a spline in the curve's basis, since the runs tell nothing of finer changes. It works
    under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a fitted model or a posterior.
        name: the curve or field.
        t: points in the curve's domain, or `(u, v)` for a field; by default, an even grid.
        sample: runs to draw inputs from, as for `sobol_indices`.
        points: the least number of quasi-random points to integrate with. Fewer are quicker, and
            give a wider `std`.
        varied: whether to keep only what the training curves show: the smoothest g that gives them
            the same effects. Otherwise g can ring where they are all alike.
    """
    process = process_of(model)
    space, curve = model.space, model.space._spline(name)
    at, shape, functions = _basis_at(curve, t, repr(name))
    # The gradient in the coefficients is ∫ g B dt, so the Gram matrix turns it into g.
    readout = functions @ (np.linalg.inv(gram(curve.basis)) / np.diff(curve.domain).prod())
    distribution = distribution_of(model, sample)
    each = 2 ** (-(-whole_number("points", points, _LEAST_POINTS) // REPLICATES) - 1).bit_length()
    drawn = distribution.draw(key, max(points, 1024))
    runs = array_module(drawn).asarray(drawn)[0, :, :each]
    found = _derivative(process.thinned(), runs, np.eye(space.width)[space.columns(name)])
    xp = array_module(found, readout, model.runs)
    gradient, covariance = map(xp.asarray, found)
    if varied:
        readout = readout @ _varied_shapes(model.runs[name], curve.basis, gradient, covariance)
    std = xp.sqrt(xp.maximum(xp.sum(readout @ covariance * readout, axis=1), 0.0))
    mean, std = jax.device_put(((readout @ gradient).reshape(shape), std.reshape(shape)))
    return MeanDerivative(at, mean, std, name, str(distribution))


def _basis_at(curve: Curve | Field, t: Any, name: str) -> tuple[Any, tuple[int, ...], Any]:
    """The points as they are reported, the shape of values there, and the basis at each."""
    if isinstance(curve, Curve):
        grid = np.linspace(*curve.domain, max(201, 8 * curve.size))
        at = as_floats("t", grid if t is None else t).reshape(-1)
        return at, at.shape, curve.basis.evaluate(curve.unit_time(at, name))
    axes = [np.linspace(a, b, 81 // len(curve.size)) for a, b in curve.domain] if t is None else t
    unit = [at.reshape(-1) for at in curve.unit_axes(axes, name)]
    functions = kronecker([f.evaluate(at) for f, at in zip(curve.basis.factors, unit, strict=True)])
    return tuple(as_floats("t", at).reshape(-1) for at in axes), tuple(map(len, unit)), functions


def _varied_shapes(
    coefficients: Float[Array, "runs size"], basis: AnyBasis, gradient: Array, covariance: Array
) -> Float[Array, "size size"]:
    """The map from a gradient to the smoothest that has the same effect on these curves."""
    xp, metric = array_module(coefficients, gradient), gram(basis)
    roughness, factors = metric, factors_of(basis)
    for axis, factor in enumerate(factors):
        steps, others = np.diff(np.eye(factor.size), axis=0), list(map(gram, factors))
        others[axis] = _FADING**2 * factor.size * steps.T @ steps
        roughness = roughness + kronecker(others)
    # In these coordinates the penalty is a plain norm, so it shrinks each principal component.
    root = metric @ np.linalg.inv(np.linalg.cholesky(roughness)).T
    points = xp.asarray(coefficients) @ root
    points = points - points.mean(axis=0, keepdims=True)
    eigh = np.linalg.eigh if xp is np else sequential_on_cpu(lambda m: jnp.linalg.eigh(m))
    variances, shapes = eigh(points.T @ points)  # the least first
    scores = shapes.T @ np.linalg.inv(root)
    slopes = (scores @ gradient) ** 2 + xp.sum(scores @ covariance * scores, axis=1)
    variances = xp.maximum(variances, 0.0) / (variances[-1] + 1e-300)
    kept = variances[None] / (variances[None] + _PENALTIES[:, None])
    effects = variances * slopes
    affordable = xp.sum((1 - kept[1:]) ** 2 @ effects <= _MOST_LOST * effects.sum())
    return root @ (shapes * kept[affordable][None]) @ scores


def _derivative(
    process: Process,
    runs: Float[Array, "replicates each width"],
    columns: Float[np.ndarray, "size width"],
) -> tuple[Float[Array, "size"], Float[Array, "size size"]]:
    """The gradient of the mean output in the curve's coefficients, and its covariance."""
    xp, size, few = array_module(process, runs), len(columns), runs[0, :_COVARIANCE_POINTS]
    blocks, weights = runs.reshape(-1, *few.shape), xp.asarray(process.weights)
    # The gradient of the mean output is normal, and its covariance is the derivative of the
    # covariances below. A difference gives that with half the compilation of a second derivative.
    # Steps go in batches, which share the kernel's work on the training runs.
    batch = min(max(process.size // (2 * len(few)), 1), 8)
    count = -(-(size + 1) // batch)
    steps = _STEP * np.eye((count + len(blocks)) * batch, size) @ columns
    blocks = xp.concatenate([xp.broadcast_to(few, (count, *few.shape)), blocks])
    rows = (blocks, steps.reshape(len(blocks), batch, -1), np.arange(len(blocks)) >= count)
    if xp is np:
        found = np.stack(in_threads(functools.partial(_gradients, process), *rows))
    else:
        found = jax.lax.map(lambda row: _gradients(process, *row), rows)
    found = found.swapaxes(1, 2) @ columns.T
    slopes = found[count:, 0].reshape(REPLICATES, -1, *found.shape[2:]).mean(axis=1)
    moved = xp.tensordot(found, weights, (2, 0)).reshape(-1, size)
    matrix = (moved[:size] - moved[size][None]) / _STEP
    matrix = (matrix + matrix.T) / 2 * xp.asarray(process.inflation)
    matrix /= 1 - 2 / xp.asarray(process.degrees_of_freedom)
    gradient = weights @ (each := slopes.mean(axis=0))
    # The error of integration, and how far the components disagree.
    errors = (slopes - each[None]) / (REPLICATES * (REPLICATES - 1)) ** 0.5
    deviations = xp.concatenate([errors, (each - gradient[None])[None]])
    matrix += xp.einsum("c,rci,rcj->ij", weights, deviations, deviations)
    y_scale, x_scale = map(xp.asarray, (process.scaling.y_scale, process.scaling.x_scale))
    units = y_scale / (columns[0] @ x_scale)
    return units * gradient, units**2 * matrix


@program()
def _gradients(
    process: Process,
    block: Float[Array, "points width"],
    steps: Float[Array, "steps width"],
    of_mean: Bool[Array, ""],
) -> Float[Array, "components steps width"]:
    """How the mean output over a block of runs changes as they all move.

    Unless `of_mean`, it is how its covariance with the same at each step away changes. Both come
    from one derivative of the kernel, which is slow to compile.
    """
    table, x = process.table, process.scaling.inputs(block)

    def one(component: Component) -> Array:
        own = component.solution
        right = component.project((x[None] + steps[:, None]).reshape(-1, x.shape[1]))

        def targets(shift: Array) -> Array:
            left = x + shift[None]
            (offset, scale), terms = process.drift_at(left), component.regressors(left)
            kernel = component.kernel(left, jnp.concatenate([table.x, right.x]))
            cross, between = kernel[:, : process.size] * table.mask[None], kernel[:, process.size :]
            latent = offset + scale * (terms @ own.beta + cross @ own.alpha)
            # Each point counts by how fast its output changes with its latent value.
            shares = jax.grad(lambda z: component.to_output(z).mean())(stop_gradient(latent))
            # `Component.covariance`, summed over each step's points before any larger product.
            counts = jnp.kron(jnp.eye(len(steps)), shares[None]) * right.scale[None]
            added, explained = counts @ right.added, counts @ right.explained
            summed = counts @ between.T + added @ own.term_whitener @ terms.T
            summed -= (explained @ own.whitener + added @ own.term_weights.T) @ cross.T
            covariances = own.variance * summed @ (shares * scale)
            return jnp.where(of_mean, component.to_output(latent).mean(), covariances)

        return jax.jacrev(targets)(jnp.zeros(x.shape[1]))

    return process.map(one)
