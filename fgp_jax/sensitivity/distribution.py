"""The distribution of inputs that sensitivities are averages over."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.inputs.constraints import uniform_runs
from fgp_jax.inputs.kinds import Category
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.models.new_runs import warn_if_outside
from fgp_jax.models.number import Model
from fgp_jax.programs import program
from fgp_jax.tracing import array_module, as_floats, require_key

# Of outputs on the model's scale. It gives a constant output shares of 0.
LEAST_VARIANCE = 1e-20
# Independent randomisations, whose spread measures the error of integration.
REPLICATES = 8
_BITS = 30
_MOST_VALUES = 2**27


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Independent inputs: each from its column of `sample` if it is there, and else uniform."""

    space: Space
    sample: Runs | None

    def draw(
        self, key: PRNGKeyArray, points: int, sets: int = 1
    ) -> Float[Array, "sets replicates each width"]:
        """Independent sets of at least `points` quasi-random runs, in the user's units."""
        require_key(key)
        space, dimensions = self.space, sets * self.space.width
        power = (-(-whole_number("points", points, 1024) // REPLICATES) - 1).bit_length()
        if REPLICATES * 2**power * dimensions > _MOST_VALUES:
            raise InputError(f"{points:,} points of {space.width} columns are too many; use fewer")
        box = as_floats("box", _uniform_box(space.width, key, _sobol_points(dimensions, power)))
        matrix = Runs.from_unit(space, uniform_runs(key, space, box, whole_curves=False)).matrix
        if self.sample is not None:
            xp = array_module(box, self.sample)
            box, matrix = xp.asarray(box), xp.asarray(matrix)
            blocks = {name: matrix[:, space.columns(name)] for name in space.names}
            for name in self._sampled():
                # Tied scalars come from one run of the sample, and so meet their constraints.
                first = self._tied_with(name)[0]
                values, leading = (
                    xp.asarray(self.sample[each]).reshape(len(self.sample), -1)
                    for each in (name, first)
                )
                # In order of level, neighbouring quantiles are similar, which quasi-random
                # points need if they are to beat random ones.
                values = values[xp.argsort(leading.sum(axis=1))]
                quantiles = box[:, space.columns(first).start]
                blocks[name] = values[(quantiles * len(values)).astype(int)]
            matrix = xp.concatenate(list(blocks.values()), axis=1)
        return array_module(matrix).asarray(matrix).reshape(sets, REPLICATES, -1, space.width)

    def swaps(self) -> Bool[np.ndarray, "inputs width"]:
        """For each input, the columns that change with it: its own, and those tied to it."""
        space = self.space
        masks = np.zeros((len(space.names), space.width), bool)
        for row, name in zip(masks, space.names, strict=True):
            for each in self._tied_with(name):
                row[space.columns(each)] = True
        return masks

    def _tied_with(self, name: str) -> tuple[str, ...]:
        return next((names for names in self.space._tied if name in names), (name,))

    def _sampled(self) -> list[str]:
        given = () if self.sample is None else self.sample.space.names
        return [name for name in self.space.names if name in given]

    def __str__(self) -> str:
        sampled, curves = self._sampled(), self.space.curves
        kinds: dict[str, list[str]] = {}
        for name in self.space.names:
            if self.sample is not None and name in sampled:
                kind = f"Drawn from the {len(self.sample)} runs given"
            elif len(self._tied_with(name)) > 1:
                kind = "Uniform within the bounds and the constraints"
            elif isinstance(each := self.space.inputs[name], Category):
                kind = "Every level equally likely"
            elif name not in curves:
                kind = f"Uniform {'in the logarithm ' * getattr(each, 'log', 0)}within the bounds"
            elif curves[name]._shape is None:
                kind = "Each spline coefficient independent and uniform within the bounds"
            else:
                kind = "Each spline coefficient in turn uniform over what the constraints leave"
            kinds.setdefault(kind, []).append(name)
        parts = (f"{kind}: {', '.join(names)}." for kind, names in kinds.items())
        first = "The inputs are independent."
        if sets := " and for ".join(", ".join(names) for names in self.space._tied):
            first = (
                f"The inputs are independent but for {sets}, which constraints tie together: each "
                "shows the Sobol indices of its whole set."
            )
        return " ".join([first, *parts])


def distribution_of(model: Model, sample: Runs | None) -> Distribution:
    """The distribution over a model's inputs, once `sample` is checked against them."""
    space = model.space
    if sample is None:
        return Distribution(space, None)
    if not isinstance(sample, Runs) or sample.matrix.ndim != 2 or len(sample) < 2:
        found = repr(sample) if isinstance(sample, Runs) else type(sample).__name__
        raise InputError(f"sample must be fgp.Runs with at least 2 runs, got {found}")
    given = set(sample.space.names)
    for names in space._tied:
        if given & set(names) and not given >= set(names):
            raise InputError(f"constraints tie {', '.join(names)}; the sample needs all or none")
    if given >= set(space.names):
        warn_if_outside(model, sample := sample.in_space(space))
        return Distribution(space, sample)
    for name in sample.space.names:
        if name not in space.names:
            raise unknown_name("input in the sample", name, space.names)
    part = space._only(sample.space.names)
    sample, middle = sample.in_space(part), Runs.from_unit(space, np.full((1, space.width), 0.5))
    filled = {name: np.repeat(middle[name], len(sample), axis=0) for name in space.names}
    filled |= {name: sample[name] for name in part.names}
    warn_if_outside(model, Runs(space, filled))
    return Distribution(space, sample)


@functools.lru_cache(maxsize=2)
def _sobol_points(dimensions: int, power: int) -> np.ndarray:
    """Scrambled Sobol' points as integers. The caller's key shifts their digits."""
    from scipy.stats import qmc  # slow to import

    if dimensions > qmc.Sobol.MAXDIM:
        raise InputError(f"sensitivities are limited to {qmc.Sobol.MAXDIM // 2:,} columns")
    engines = (qmc.Sobol(dimensions, bits=_BITS, rng=seed) for seed in range(REPLICATES))
    return np.stack([(each.random_base2(power) * 2**_BITS).astype(np.uint32) for each in engines])


@program(static=1)
def _uniform_box(width: int, key: Array, digits: Array) -> Float[Array, "rows width"]:
    """Rows in the unit box."""
    shifts = jax.random.bits(key, (REPLICATES, 1, digits.shape[2]), jnp.uint32) >> (32 - _BITS)
    box = (digits ^ shifts).astype(float) / 2**_BITS
    return jnp.moveaxis(box.reshape(*digits.shape[:2], -1, width), 2, 0).reshape(-1, width)
