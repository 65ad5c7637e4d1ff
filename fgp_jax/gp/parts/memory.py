"""A run as moments in time: its curves on an even grid, and learned memories of them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fgp_jax.errors import whole_number
from fgp_jax.gp.parts.pairs import Pairs
from fgp_jax.gp.parts.parameters import Parameter, Part, Values
from fgp_jax.inputs.forms import Form
from fgp_jax.splines import Basis

# Time has a multiple of this many steps, and at least one for each basis function.
STEP_BLOCK = 48


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Runs as moments in time, in standard units: what routes, memories and time kernels read.

    Attributes:
        scalars: what stays the same throughout a run.
        curves: each input curve at each time. Time comes first, as `jax.lax.scan` wants it.
    """

    scalars: Float[Array, "runs scalars"]
    curves: Float[Array, "times runs curves"]


@dataclasses.dataclass(frozen=True, eq=False)
class PairedTimeline(Timeline):
    """The runs that a kernel compares, on an even grid over each curve's domain.

    The rows are the left runs of some `Pairs`, then any other right runs, then training examples.
    Angles, levels and fields are not one number at each time. They are 0 in `scalars` and `curves`,
    and `others` holds the coordinates of all but the fields, after the index of their input.
    """

    left: slice
    right: slice
    examples: slice
    others: tuple[tuple[int, Float[Array, "times runs coordinates"]], ...]

    def standard(self, values: Float[Array, "*times runs kinds"]) -> Array:
        """`values` with mean 0 and variance 1 over the training examples, and over any times."""
        seen = values[..., self.examples, :].reshape(-1, values.shape[-1])
        shape = (1,) * (values.ndim - 1) + (-1,)
        center = seen.mean(axis=0).reshape(shape)
        return (values - center) * jax.lax.rsqrt(seen.var(axis=0) + 1e-14).reshape(shape)


def timeline(pairs: Pairs) -> PairedTimeline:
    """The runs of `pairs` in time. An input that the training runs did not vary is 0."""
    background, count = pairs.background, len(pairs.left)
    assert background is not None
    others = [] if pairs.right is None or pairs.right is pairs.left else [pairs.right]
    x = jnp.concatenate([pairs.left, *others, background.examples])
    end = len(x) - len(background.examples)
    rows = (slice(count), slice(count, end) if others else slice(count), slice(end, None))
    longest = max(group.basis.size for group in pairs.groups if isinstance(group.basis, Basis))
    steps = STEP_BLOCK * -(-longest // STEP_BLOCK)
    scalars, curves, embedded = [jnp.zeros((len(x), 0))], [], []
    for group, covariance, metric in zip(
        pairs.groups, pairs.covariances, pairs.metrics, strict=True
    ):
        varies = jnp.trace(covariance, axis1=1, axis2=2) > 0
        if pairs.seen is not None:
            varies *= pairs.seen[group.inputs]
        if group.is_numbers:
            spread = jnp.sqrt(jnp.where(varies, covariance[:, 0, 0], 1.0))
            scalars.append(group.blocks(x)[..., 0] * (varies / spread)[None])
            continue
        if not (group.form.is_plain and isinstance(group.basis, Basis)):
            if group.basis is None:
                scalars.append(jnp.zeros((len(x), group.members)))
            else:
                curves.append(jnp.zeros((steps + 1, len(x), group.members)))
            for i in range(0 if group.form.is_plain else group.members):
                own = _in_time(group.form, group.blocks(x)[:, i], covariance[i], metric[i], steps)
                embedded.append((group.first_input + i, own * varies[i]))
            continue
        basis = np.asarray(group.basis.evaluate(np.linspace(0, 1, steps + 1)))
        mean = group.blocks(background.center[None])[0] @ basis.T
        mean -= mean.mean(axis=1, keepdims=True)
        variance = jnp.sum(covariance * (basis.T @ basis)[None], axis=(1, 2)) / len(basis)
        spread = jnp.sqrt(jnp.where(varies, variance + jnp.mean(mean**2, axis=1), 1.0))
        values = jnp.einsum("nik,tk->tni", group.blocks(x), basis) + mean.T[:, None]
        curves.append(values * (varies / spread)[None, None])
    return PairedTimeline(
        jnp.concatenate(scalars, axis=1), jnp.concatenate(curves, axis=2), *rows, tuple(embedded)
    )


def _in_time(form: Form, x: Array, covariance: Array, metric: Array, steps: int) -> Array:
    """The coordinates of one angle or category at each time, with a total variance of 1."""
    if isinstance(form.basis, Basis):
        basis = np.asarray(form.basis.evaluate(np.linspace(0, 1, steps + 1)))
        values, metric = jnp.einsum("nck,tk->tnc", x.reshape(len(x), 2, -1), basis), form.metric()
    else:
        # Each row of M is a place for its level, among which alike levels stay close.
        values = jnp.broadcast_to((x @ metric)[None], (steps + 1, *x.shape))
        metric = metric @ metric
    return values * jax.lax.rsqrt(jnp.sum(covariance * metric) + 1e-14)


@dataclasses.dataclass(frozen=True)
class Memory(Part):
    """Learned filters of a run's curves: m′ = (r − iω)(u − m), of which the real part is kept.

    The drive u is a bent sum of the inputs, so several curves can act through their sum or past a
    threshold. The rate r is 1 / τ, which the inputs may change, plus a friction times |u′|, which
    gives hysteresis. With a frequency ω, the memory rings like a spring.

    Attributes:
        count: how many memories there are. Each parameter has one value for each.
        name: how the parameters' names begin.
    """

    count: int = 2
    name: str = "memory"

    def __post_init__(self) -> None:
        whole_number("count", self.count, 1)

    def parameters(self) -> dict[str, Parameter]:
        shape, times = (self.count,), tuple(np.geomspace(0.15, 0.8, self.count).tolist())

        def real(center: float, spread: float, limit: float, per: str = "model") -> Parameter:
            return Parameter(center, spread, -limit, limit, shape, per, log=False)  # type: ignore[arg-type]

        declared = {
            "time": Parameter(times, 1.3, 2e-3, 50.0, shape),
            "frequency": Parameter(8.0, 0.7, 0.5, 100.0, shape, optional=True),
            "friction": Parameter(0.5, 1.5, 1e-3, 30.0, shape, optional=True),
            "mix": real(0.7, 0.7, 10, "curve"),
            "bend": real(0.0, 0.4, 3),
            "start": real(0.0, 2.0, 30),
            "carry": real(0.0, 0.7, 3),
            "shift": real(0.0, 0.3, 10, "input"),
            "hastening": real(0.0, 0.25, 2, "input"),
            "tuning": real(0.0, 0.15, 1, "input"),
        }
        return {f"{self.name}_{name}": each for name, each in declared.items()}

    def __call__(self, runs: Timeline, values: Values) -> tuple[Array, Array]:
        """The drives and the memories, each of shape (times, runs, count)."""
        own = {name.removeprefix(f"{self.name}_"): values[name] for name in self.parameters()}
        scalars, steps = runs.scalars.shape[1], len(runs.curves) - 1

        def by_scalars(name: str) -> Float[Array, "1 runs count"]:
            return (runs.scalars @ own[name][:scalars])[None]

        def each(name: str) -> Float[Array, "1 1 count"]:
            return own[name][None, None]

        mix = own["mix"] * jax.lax.rsqrt(jnp.sum(own["mix"] ** 2, axis=0, keepdims=True) + 1e-6)
        level = runs.curves @ mix + by_scalars("shift")
        drive = level + each("bend") * (jnp.sqrt(1 + level**2) - 1)
        middle = (drive[1:] + drive[:-1]) / 2
        # A burst of many standard deviations must not raise the rate without limit.
        gates = jnp.arcsinh((runs.curves[1:] + runs.curves[:-1]) / 2) @ own["hastening"][scalars:]
        rate = jnp.exp(gates + by_scalars("hastening")) / (each("time") * steps)
        rate += each("friction") * jnp.sqrt(jnp.diff(drive, axis=0) ** 2 + 1e-8)
        angle = (each("frequency") * jnp.exp(by_scalars("tuning")) / steps)[0]
        cosine, sine = jnp.cos(angle), jnp.sin(angle)

        def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
            (real, imaginary), (kept, target) = state, now
            gap = real - target
            real = target + kept * (cosine * gap - sine * imaginary)
            return (real, kept * (sine * gap + cosine * imaginary)), real

        first = own["start"][None] + own["carry"][None] * drive[0]
        later = jax.lax.scan(step, (first, jnp.zeros_like(first)), (jnp.exp(-rate), middle))[1]
        return drive, jnp.concatenate([first[None], later])
