"""Between standardised outputs y and the latent scale z on which they are a Gaussian process.

z = ((1 + ky)^λ − 1) / kλ, which has the slope 1 at the outputs' mean. Far beyond the outputs it
goes on as a straight line, so that a wide interval of a logarithm does not explode.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.tracing import array_module, is_concrete

# A detected limit needs so many runs on it, and so many times as many as on any other output.
_LEAST_TIES, _TIE_RATIO = 3, 2
# Where 0 is more standard deviations away than one over this, a power of y is nearly straight.
_LEAST_BEND = 0.1
_TINY = 1e-15


class Warp(NamedTuple):
    """All of the transformation but its power λ, on the standardised scale."""

    bend: Float[Array, ""]  # k; 0 stands for Yeo and Johnson's, with k = ±1 on the two sides
    reach: Float[Array, ""]  # where it becomes straight
    floor: Float[Array, ""]
    ceiling: Float[Array, ""]

    def latent(self, power: Any, y: Any) -> tuple[Any, Any]:
        """z, and the logarithm of dz/dy."""
        xp = array_module(self, power, y)
        inside = xp.clip(y, -self.reach, self.reach)
        k, p = self._branch(power, y)
        base = 1 + k * inside
        log = xp.log(xp.maximum(xp.abs(base), _TINY))
        z = xp.where(base > -_TINY, xp.expm1(p * log), -1 - xp.exp(p * log)) / (k * p)
        return z + xp.exp((p - 1) * log) * (y - inside), (p - 1) * log

    def output(self, power: Any, z: Any, limited: bool = True) -> Any:
        """The inverse, held within the floor and the ceiling if `limited`."""
        xp = array_module(self, power, z)
        (low, low_slope), (high, high_slope) = (self.latent(power, s * self.reach) for s in (-1, 1))
        inside = xp.clip(z, low, high)
        k, p = self._branch(power, z)
        base = 1 + k * p * inside
        y = (xp.sign(base) * xp.exp(xp.log(xp.maximum(xp.abs(base), _TINY)) / p) - 1) / k
        y = y + (z - inside) * xp.exp(-xp.where(z > 0, high_slope, low_slope))
        return xp.clip(y, self.floor, self.ceiling) if limited else y

    def sides(self, y: Any) -> Any:
        """−1 for an output on the floor, 1 for one on the ceiling, and else 0."""
        return 1.0 * (y >= self.ceiling - 1e-13) - 1.0 * (y <= self.floor + 1e-13)

    def _branch(self, power: Any, value: Any) -> tuple[Any, Any]:
        xp = array_module(self, power, value)
        mirrored = (self.bend == 0) & (value < 0)
        k = xp.where(self.bend == 0, xp.where(mirrored, -1.0, 1.0), self.bend)
        # At 1e-6 a power is the logarithm to five digits, and needs no formula of its own.
        return k, 1e-6 + (1 - 1e-6) * xp.where(mirrored, 2 - power, power)


def warp_of(scale: OutputScale, y: Any, mask: Any, center: Any, spread: Any) -> tuple[Any, Any]:
    """The bend and reach, and the limits in the user's units, for padded outputs."""
    xp = array_module(y, mask)
    seen = xp.where(mask > 0, y, center)
    least, most = seen.min(), seen.max()
    ordered = xp.sort(xp.where(mask > 0, y, np.inf))
    ties = xp.searchsorted(ordered, y, "right") - xp.searchsorted(ordered, y, "left")
    inner = (mask > 0) & (y > least) & (y < most)
    # Rounded or counted outputs tie everywhere, and their ends are no limits.
    needed = xp.maximum(_LEAST_TIES, _TIE_RATIO * xp.where(inner, ties, 0).max() + 1)

    def limit(declared: Any, end: Any, none: float) -> Any:
        if declared != "detect":
            return xp.asarray(none if declared is None else float(declared))
        return xp.where((xp.sum(mask * (y == end)) >= needed) & (inner.sum() >= 5), end, none)

    floor, ceiling = limit(scale.floor, least, -np.inf), limit(scale.ceiling, most, np.inf)
    if is_concrete(y, mask):
        _require_within(scale, least, most, floor, ceiling)
    below = xp.where(xp.isfinite(floor), floor, xp.where(least > 0, 0.0, -np.inf))
    above = xp.where(xp.isfinite(ceiling), ceiling, xp.where(most < 0, 0.0, np.inf))
    anchor = xp.where(xp.isfinite(below), below, above)
    gap = xp.where(xp.isfinite(anchor) & (anchor != center), center - anchor, np.inf)
    bend = xp.where(xp.isfinite(gap), spread / xp.where(xp.isfinite(gap), gap, 1.0), 0.0)
    if scale.power == "estimate":
        bend = xp.where(xp.abs(bend) < _LEAST_BEND, 0.0, bend)

    reach = 1 + 2 * xp.maximum(most - center, center - least) / spread
    return xp.stack([bend, reach]), xp.stack([floor, ceiling])


def _require_within(scale: OutputScale, least: Any, most: Any, floor: Any, ceiling: Any) -> None:
    if least < floor or most > ceiling:
        found = f"{least:g}, below the floor of {floor:g}"
        found = found if least < floor else f"{most:g}, above the ceiling of {ceiling:g}"
        raise InputError(f"an output is {found}")
    if scale.power == 0 and not (least > (floor if np.isfinite(floor) else 0) or most < 0):
        raise InputError(
            f"a log scale needs outputs of one sign, off any floor, but one is {least:g}"
        )


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for an expectation over a standard normal. Kinks spoil Gauss's rule."""
    points = np.linspace(-5, 5, count)
    weights = np.exp(-(points**2) / 2)
    weights /= weights.sum()
    return points / np.sqrt(weights @ points**2), weights


def output_moments(warp: Warp, power: Any, mean: Any, std: Any) -> tuple[Any, Any]:
    """The output's mean and variance, for normal latent values with a row for each power."""
    points, weights = normal_nodes(21)
    nodes = mean[..., None] + std[..., None] * points.reshape((1,) * mean.ndim + (-1,))
    values = warp.output(power[..., None, None], nodes)
    average = values @ weights
    return average, (values - average[..., None]) ** 2 @ weights
