"""The paper's weighted Matérn 5/2 model, straight from its formulas and the documented priors.

It shares no kernel or likelihood code with the package, so the experiments can compare with it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

import fgp_jax as fgp

JITTER = 1e-12


class Reference:
    """The model on some runs, whose curves share one basis."""

    def __init__(self, runs: fgp.Runs) -> None:
        space, unit = runs.space, np.asarray(runs.unit)
        self.scalars = unit[:, : len(space.scalars)].T
        self.curves = np.stack([unit[:, space.columns(name)] for name in space.curves])
        basis = space.bases[-1]
        self.sites = np.r_[basis.centroids[0], basis.peaks[1:-1], basis.centroids[-1]]
        self.gram = np.asarray(fgp.gram(basis))

    def squared_distances(self, omega: Float[Array, "curves 2"]) -> Float[Array, "inputs n n"]:
        """(x − x̃)² for each scalar, and δ'WJWδ for each curve."""
        t = self.sites[None]
        weights = jax.nn.softmax((omega[:, :1] - 1) * np.log(t) + (omega[:, 1:] - 1) * np.log1p(-t))
        mapped = (self.curves * weights[:, None]) @ np.linalg.cholesky(self.gram)
        curves = jnp.sum((mapped[:, :, None] - mapped[:, None]) ** 2, axis=-1)
        return jnp.concatenate([(self.scalars[:, :, None] - self.scalars[:, None]) ** 2, curves])

    def correlation(self, ranges: Array, omega: Array) -> Float[Array, "n n"]:
        """The product of one Matérn 5/2 factor for each input."""
        r = jnp.sqrt(5 * self.squared_distances(omega) + 1e-30) / ranges[:, None, None]
        matrix = jnp.prod((1 + r + r**2 / 3) * jnp.exp(-r), axis=0)
        return matrix + JITTER * jnp.eye(len(matrix))

    def log_priors(self) -> tuple[dist.Distribution, dist.Distribution]:
        """The default priors of log θ and log ω."""
        flat = jnp.ones((len(self.curves), 2))
        spread = 0.5 * jnp.log(6 * self.squared_distances(flat).mean(axis=(1, 2)))
        center, reach = spread + math.log(0.7 * math.sqrt(len(spread))), math.log(1e3)
        ranges = dist.TruncatedNormal(center, 1.5, low=spread - reach, high=spread + reach)
        return ranges, dist.TruncatedNormal(0 * flat, 1.0, low=math.log(0.05), high=math.log(200))
