"""The Gaussian process as a NumPyro distribution."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fgp_jax.bayes.optional import import_optional
from fgp_jax.errors import InputError
from fgp_jax.gp.core.functions import log_likelihood, sample_prior
from fgp_jax.gp.core.training import checked_noise
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.runs import Runs


def numpyro_process(
    spec: ModelSpec,
    parameters: Mapping[str, Any],
    runs: Runs,
    *,
    mean: ArrayLike = 0.0,
    variance: ArrayLike = 1.0,
    noise_variance: ArrayLike | None = None,
) -> Any:
    """The distribution of the outputs at `runs`, noise included, for `numpyro.sample`.

    A model can observe it, and `Predictive` can draw from it. Its `log_prob` is `log_likelihood`,
    whose arguments these are; all but the spec may depend on other sites.
    """
    if mean is None or variance is None:
        raise InputError(
            "a distribution needs a mean and a variance; numpyro_model integrates both"
        )
    if checked_spec(spec).output is not None:
        raise InputError(
            "an output scale is set by the outputs, so it gives no distribution of them; use "
            "dataclasses.replace(spec, output=None), or numpyro_model"
        )
    noise = checked_noise(runs, noise_variance)
    return _process(spec, parameters, runs, mean, variance, noise)


def _process(*arguments: Any) -> Any:
    return _process_class()(*arguments)


@functools.cache
def _process_class() -> type:
    dist = import_optional("numpyro.distributions")

    class Process(dist.Distribution):  # type: ignore[name-defined]
        support = dist.constraints.real_vector
        has_rsample = True
        pytree_data_fields = ("parameters", "runs", "level", "scale", "noise")
        pytree_aux_fields = ("spec",)

        def __init__(self, spec: ModelSpec, parameters: Any, runs: Runs, *rest: Any) -> None:
            self.spec, self.parameters, self.runs = spec, parameters, runs
            self.level, self.scale, self.noise = rest
            super().__init__(event_shape=(len(runs),))

        def __reduce__(self) -> tuple[Any, ...]:
            # Pickle cannot find by name a class that is made only once NumPyro is needed.
            return _process, (self.spec, *(getattr(self, n) for n in Process.pytree_data_fields))

        def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
            process_key, noise_key = jax.random.split(key)
            model = (self.spec, self.parameters, self.runs, math.prod(sample_shape))
            given = {"mean": self.level, "variance": self.scale, "observation": True}
            draws = sample_prior(process_key, *model, **given)
            if self.noise is not None:
                draws += jnp.sqrt(self.noise)[None] * jax.random.normal(noise_key, draws.shape)
            return draws.reshape(sample_shape + self.event_shape)

        def log_prob(self, value: Array) -> Array:
            given = {"mean": self.level, "variance": self.scale, "noise_variance": self.noise}

            def one(y: Array) -> Array:
                return log_likelihood(self.spec, self.parameters, self.runs, y, **given)

            if jnp.ndim(value) <= 1:
                return one(value)
            rows = jnp.reshape(value, (-1, value.shape[-1]))
            return jax.vmap(one)(rows).reshape(value.shape[:-1])

    return Process
