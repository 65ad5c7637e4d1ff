"""How the output responds, on average, to raising a curve at each time."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fgp_jax.gp.core.prediction import Prediction
from fgp_jax.gp.core.process import Component, Process
from fgp_jax.inputs.curve import Curve
from fgp_jax.inputs.kinds import Field
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model, process_of
from fgp_jax.programs import program
from fgp_jax.sensitivity.distribution import REPLICATES, distribution_of
from fgp_jax.splines import AnyBasis, factors_of, gram, kronecker
from fgp_jax.tracing import AnyArray, array_module, as_floats, sequential_on_cpu

_COVARIANCE_POINTS = 256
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
        points: the least number of quasi-random points to integrate with.
        varied: whether to keep only what the training curves show: the smoothest g that gives them
            the same effects. Otherwise g can ring where they are all alike.
    """
    process = process_of(model)
    space, curve = model.space, model.space._spline(name)
    at, shape, functions = _basis_at(curve, t, repr(name))
    # The gradient in the coefficients is ∫ g B dt, so the Gram matrix turns it into g.
    readout = functions @ (np.linalg.inv(gram(curve.basis)) / np.diff(curve.domain).prod())
    distribution = distribution_of(model, sample)
    runs, columns = distribution.draw(key, points)[0], np.eye(space.width)[space.columns(name)]
    found = _derivative(process.thinned(), runs, columns)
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


@program()
def _derivative(
    process: Process,
    runs: Float[Array, "replicates each width"],
    columns: Float[Array, "size width"],
) -> tuple[Float[Array, "size"], Float[Array, "size size"]]:
    """The gradient of the mean output in the curve's coefficients, and its covariance."""
    scaling, zero = process.scaling, jnp.zeros(len(columns))
    x = jax.vmap(scaling.inputs)(runs)
    few = x[0, :_COVARIANCE_POINTS]

    def shifted(x: Array, shift: Array) -> Array:
        return x + (shift @ columns)[None]

    def one(component: Component) -> tuple[Array, Array]:
        def mean(shift: Array, block: Array) -> Array:
            return component.median(shifted(block, shift)).mean()

        def with_gradient(shift: Array) -> Array:
            """The covariances of the gradient with the mean output at the shifted points."""
            right = component.project(shifted(few, shift))

            def covariance(shift: Array) -> Array:
                left = component.project(shifted(few, shift))
                # Each point counts by how fast its output changes with its latent value.
                latent = jax.lax.stop_gradient(left.mean)
                shares = jax.grad(lambda z: component.to_output(z).mean())(latent)
                return shares @ component.covariance(left, right) @ shares

            return jax.grad(covariance)(zero)

        slopes = jax.lax.map(functools.partial(jax.grad(mean), zero), x)
        # The gradient of the mean output is normal, and its covariance is the derivative of those.
        # A difference gives that with half the compilation of a second derivative.
        rows = jax.lax.map(with_gradient, _STEP * np.eye(len(zero) + 1, len(zero)))
        matrix = (rows[:-1] - rows[-1:]) / _STEP * process.inflation
        matrix = (matrix + matrix.T) / 2
        deviations = slopes - slopes.mean(axis=0, keepdims=True)
        integration = deviations.T @ deviations / (REPLICATES * (REPLICATES - 1))
        return slopes.mean(axis=0), matrix * process.tail_factor + integration

    gradients, covariances = process.map(one)
    gradient = process.weights @ gradients
    deviations = gradients - gradient[None]
    covariances += deviations[:, :, None] * deviations[:, None]
    units = scaling.y_scale / (columns[0] @ scaling.x_scale)
    return units * gradient, units**2 * jnp.tensordot(process.weights, covariances, axes=1)
