"""Kernels for simulators that step through time: they remember, accumulate and peak."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import InputError
from fgp_jax.gp.parts.kernels import Kernel
from fgp_jax.gp.parts.memory import STEP_BLOCK, Memory, timeline
from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Parameter, Values, merged_parameters, unless_absent
from fgp_jax.inputs.distances import safe_sqrt, squared_distances
from fgp_jax.tracing import array_module

# The peak is an average over time with weights exp(sharpness × value), in standard deviations.
_SHARPNESS = 25.0
READINGS = ("peak", "last", "mean", "drive_last", "drive_first")


@dataclasses.dataclass(frozen=True)
class WithPeaks(Kernel):
    """`kernel`, with a distance that also counts what can be read off a `memory` of the curves.

    It suits an output such as a peak temperature. The readings are each memory's peak, last value
    and mean, and its drive's last and first value. Each has a learned weight, such as
    `peak_weight`, with one value for each memory.
    """

    kernel: Kernel
    memory: Memory = Memory()

    def parameters(self) -> dict[str, Parameter]:
        weight = Parameter(0.01, 2.5, 1e-10, 1e3, (self.memory.count,), start=0.05, optional=True)
        weights = {f"{reading}_weight": weight for reading in READINGS}
        own = merged_parameters(self.memory.parameters(), weights)
        return merged_parameters(self.kernel.parameters(), _for_curves(own))

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if pairs.right is None or not pairs.has_time:
            return self.kernel(pairs, values)
        each = [values[f"{reading}_weight"] for reading in READINGS]
        weights = array_module(each).concatenate(each)

        def squares() -> Array:
            runs = timeline(pairs)
            drive, memory = self.memory(runs, values)
            memory = runs.standard(memory)
            peak = jnp.sum(jax.nn.softmax(_SHARPNESS * memory, axis=0) * memory, axis=0)
            found = [peak, memory[-1], memory.mean(axis=0), drive[-1], drive[0]]
            readings = runs.standard(jnp.concatenate(found, axis=1))
            return squared_distances(readings[runs.left], readings[runs.right], jnp.diag(weights))

        more = unless_absent(weights, pairs.shape, squares)
        more = more if pairs.further is None else more + pairs.further
        return self.kernel(dataclasses.replace(pairs, further=more), values)


@dataclasses.dataclass(frozen=True)
class Integral(Kernel):
    """The kernel of ∫ g(e(t)) dt, for an output that accumulates, with g a Gaussian process.

    The moment e(t) holds the scalars, t, each curve's value and slope, and memories. Each has a
    learned weight in g's Gaussian kernel, and `integral_amplitude` scales the whole.

    Attributes:
        memory: the memories that g sees.
        nodes: at how many times g is averaged. The cost grows as their square.
    """

    memory: Memory = Memory(1, "integral_memory")
    nodes: int = 16

    def __post_init__(self) -> None:
        if self.nodes not in (valid := [k for k in range(1, 49) if STEP_BLOCK % k == 0]):
            raise InputError(f"nodes must be one of {valid}, got {self.nodes!r}")

    def parameters(self) -> dict[str, Parameter]:
        def weight(center: float, **more: object) -> Parameter:
            return Parameter(center, 2.0, 1e-8, 30.0, optional=True, **more)  # type: ignore[arg-type]

        own = {
            "integral_amplitude": Parameter(1e3, 4.0, 1e-4, 1e9, start=100.0, optional=True),
            "integral_weight": weight(0.05, per="input"),
            "integral_slope_weight": weight(0.003, per="curve", start=0.02),
            "integral_time_weight": weight(0.01, start=0.05),
            "integral_memory_weight": weight(0.01, shape=(self.memory.count,), start=0.03),
        }
        return _for_curves(merged_parameters(own, self.memory.parameters()))

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        if not pairs.has_time:
            return jnp.zeros(pairs.shape)

        def averaged() -> Array:
            left, right = self._moments(pairs, values)
            if pairs.right is None:
                squares = jax.vmap(lambda own: squared_distances(own, own), in_axes=1)(left)
                return jnp.exp(-0.5 * squares).mean(axis=(1, 2))
            every = right.reshape(-1, right.shape[2])

            @jax.checkpoint  # so that a gradient holds one node's matrix at a time
            def add(total: Array, now: Array) -> tuple[Array, None]:
                return total + jnp.exp(-0.5 * squared_distances(every, now)), None

            total = jax.lax.scan(add, jnp.zeros((len(every), left.shape[1])), left)[0]
            flat = np.full(self.nodes, self.nodes**-2.0) @ total.reshape(self.nodes, -1)
            return flat.reshape(pairs.shape[::-1]).T

        amplitude = values["integral_amplitude"]
        return amplitude * unless_absent(amplitude, pairs.shape, averaged)

    def _moments(self, pairs: Pairs, values: Values) -> tuple[Float[Array, "nodes runs size"], ...]:
        """e(t) of the left and the right runs, scaled so that g's ranges are 1."""
        runs = timeline(pairs)
        times, rows, _ = runs.curves.shape
        # Each node stands for a stretch: the mean over it, and the rise from its start to its end.
        ends = np.eye(times)[:: (times - 1) // self.nodes]
        inside = np.cumsum(ends[:-1] - ends[1:], axis=1) + (ends[1:] - ends[:-1]) / 2
        means, rises = inside / inside.sum(axis=1, keepdims=True), ends[1:] - ends[:-1]
        t = (means @ np.linspace(-(3**0.5), 3**0.5, times))[:, None, None]
        blocks = [
            jnp.broadcast_to(runs.scalars[None], (self.nodes, *runs.scalars.shape)),
            jnp.tensordot(means, runs.curves, 1),
            runs.standard(jnp.tensordot(rises, runs.curves, 1)),
            jnp.broadcast_to(t, (self.nodes, rows, 1)),
            runs.standard(jnp.tensordot(means, self.memory(runs, values)[1], 1)),
        ]
        names = ("weight", "slope_weight", "time_weight", "memory_weight")
        weights = jnp.concatenate([jnp.ravel(values[f"integral_{name}"]) for name in names])
        for index, own in runs.others:
            blocks.append(jnp.tensordot(means, own, 1))
            weights = jnp.append(weights, jnp.full(own.shape[2], values["integral_weight"][index]))
        moments = jnp.concatenate(blocks, axis=2) * safe_sqrt(weights)[None, None]
        return moments[:, runs.left], moments[:, runs.right]


def _for_curves(declared: dict[str, Parameter]) -> dict[str, Parameter]:
    return {name: dataclasses.replace(each, needs_curves=True) for name, each in declared.items()}
