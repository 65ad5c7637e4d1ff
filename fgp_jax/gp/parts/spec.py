"""What to fit: a choice of parts, and of how their parameters are estimated."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from typing import Literal

import jax

from fgp_jax.errors import InputError, unknown_name, whole_number
from fgp_jax.gp.parts.approximation import Approximation
from fgp_jax.gp.parts.kernels import Kernel, OnInputs, Product
from fgp_jax.gp.parts.means import ConstantMean, Mean
from fgp_jax.gp.parts.norms import L2, ByCurve, Norm
from fgp_jax.gp.parts.output import OutputScale
from fgp_jax.gp.parts.parameters import Parameter, merged_parameters
from fgp_jax.gp.parts.profiles import Gaussian, Matern32, Matern52
from fgp_jax.gp.parts.variants import Variant
from fgp_jax.gp.parts.weightings import BetaWeights, Weighting
from fgp_jax.settings import BySettings, nested_parts

OBJECTIVES = ("likelihood", "restricted", "leave_one_out")
PROFILES = {"gaussian": Gaussian(), "matern52": Matern52(), "matern32": Matern32()}
# σ² over the outputs' variance, where it has no closed form.
VARIANCE = Parameter(1.0, 3.0, 1e-8, 1e8)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ModelSpec:
    """A model before it has seen data: what to give `fit` as `spec`, built from `fgp.parts`.

    The defaults are the paper's unweighted model. σ² is the variance of the process, and θ an
    input's range: the distance, on the unit scale, over which its correlation fades.

    Attributes:
        kernel: the covariance, up to σ².
        norm: how each curve's differences are measured: one norm, or a dict of them by curve.
        weighting: weights over each curve's domain, or None.
        mean: the regressors of the mean.
        nugget: the noise variance as a share of σ²: None, a number, or "estimate".
        objective: "likelihood", "restricted" (likelihood) or "leave_one_out" (log score).
        prior: whether each parameter's prior is added to the objective.
        standardize: whether each input's distances are scaled to the training runs, so that they
            are as large on average as those of a scalar that is uniform on [0, 1].
        inflate: whether predictive variances grow by 2q / n, for q parameters fitted to n runs.
        variants: sets of priors. Each is fitted, and predictions are averaged by how well they fit.
        max_range: a cap on every θ. By default, a thousand times the training runs' spread.
        starts: how many searches are made.
        presamples: how many random points are scored for each search; the best become the starts.
        max_evaluations: the limit on evaluations of the objective in one search.
        tolerance: a search ends when it expects to gain less than this, in log-likelihood. Beyond
            500 runs it counts for each 250 of them.
        output: a transformation of the output, and its floor and ceiling; or None.
        averaging: what weighs the variants: their "objective", or their errors on runs that are
            "held_out". With the second, `inflate` sizes the variances to those errors too.
        approximation: from how many runs on the fit is approximate, and how.
    """

    kernel: Kernel = Product()
    norm: Norm = L2()
    weighting: Weighting | None = None
    mean: Mean = ConstantMean()
    nugget: float | Literal["estimate"] | None = None
    objective: Literal["likelihood", "restricted", "leave_one_out"] = "likelihood"
    prior: bool = False
    standardize: bool = False
    inflate: bool = False
    variants: tuple[Variant, ...] = ()
    max_range: float | None = None
    starts: int = 4
    presamples: int = 8
    max_evaluations: int = 300
    tolerance: float = 1e-5
    output: OutputScale | None = None
    averaging: Literal["objective", "held_out"] = "objective"
    approximation: Approximation = Approximation()

    def __post_init__(self) -> None:
        if isinstance(self.norm, Mapping):
            object.__setattr__(self, "norm", ByCurve(tuple(self.norm.items())))
        kinds = {
            "kernel": Kernel,
            "norm": Norm,
            "mean": Mean,
            "weighting": Weighting,
            "output": OutputScale,
            "approximation": Approximation,
        }
        for name, kind in kinds.items():
            part = getattr(self, name)
            if not isinstance(part, kind) and not (
                part is None and name in ("weighting", "output")
            ):
                raise InputError(f"{name} must be an instance of parts.{kind.__name__}: {part!r}")
        object.__setattr__(self, "variants", tuple(self.variants))
        if not all(isinstance(variant, Variant) for variant in self.variants):
            raise InputError(f"variants must be parts.Variant objects, got {self.variants!r}")
        if self.objective not in OBJECTIVES:
            raise unknown_name("objective", self.objective, OBJECTIVES)
        if self.averaging not in (ways := ("objective", "held_out")):
            raise unknown_name("averaging", self.averaging, ways)
        if self.nugget not in (None, "estimate", 0) and not _is_positive(self.nugget):
            raise InputError(f"nugget must be None, 'estimate' or at least 0, got {self.nugget!r}")
        if self.max_range is not None and not _is_positive(self.max_range):
            raise InputError(f"max_range must be a positive number, got {self.max_range!r}")
        if not _is_positive(self.tolerance):
            raise InputError(f"tolerance must be a positive number, got {self.tolerance!r}")
        whole_number("starts", self.starts, 1)
        whole_number("presamples", self.presamples, 1)
        whole_number("max_evaluations", self.max_evaluations, 1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpec) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())

    def __getstate__(self) -> dict[str, object]:
        # What is cached holds hashes, which differ between processes.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _curve_parameters(self) -> dict[str, Parameter]:
        """The parameters of the norm and the weighting."""
        parts = [part for part in (self.norm, self.weighting) if part is not None]
        merged = merged_parameters(*(part.parameters() for part in parts))
        return {name: dataclasses.replace(each, per="curve") for name, each in merged.items()}

    def _parameters(self, with_variance: bool) -> dict[str, Parameter]:
        own = {"ranges": Parameter(0.7, 1.5, 1e-3, 1e3, per="input", is_range=True)}
        if self.nugget == "estimate":
            # A tiny nugget has no gradient, so searches come down from a large one.
            own["nugget"] = Parameter(1e-5, 5.0, 1e-11, 1e3, start=1e-2)
        if with_variance:
            own["variance"] = VARIANCE
        scale = {} if self.output is None else self.output.parameters()
        return merged_parameters(own, self._curve_parameters(), self.kernel.parameters(), scale)

    # Built-in parts cannot change, so what is read from them is kept. Users' parts can.

    def _settings(self) -> "BySettings[ModelSpec]":
        return self._first_reading[0] if self._is_built_in else BySettings(self)

    def _named_inputs(self) -> tuple[str, ...]:
        return self._first_reading[1] if self._is_built_in else self._read_names()

    @functools.cached_property
    def _first_reading(self) -> "tuple[BySettings[ModelSpec], tuple[str, ...]]":
        return BySettings(self), self._read_names()

    @functools.cached_property
    def _is_built_in(self) -> bool:
        return all(type(part).__module__.startswith("fgp_jax.") for part in nested_parts(self))

    def _read_names(self) -> tuple[str, ...]:
        named = [part.names for part in nested_parts(self) if isinstance(part, OnInputs | ByCurve)]
        named += [each.inputs or () for each in self._parameters(False).values()]
        return tuple(sorted({name for names in named for name in names}))


def paper_model(
    kernel: str = "matern52",
    weighted: bool = False,
    *,
    starts: int = 4,
    max_range: float | None = None,
    nugget: float | Literal["estimate"] | None = None,
) -> ModelSpec:
    """The `ModelSpec` of Muehlenstaedt, Fruth and Roustant's paper, which is quick to fit.

    It has a constant mean and a product kernel in the L2 norm, fitted by maximum likelihood.

    Args:
        kernel: "matern52", "matern32" or "gaussian".
        weighted: whether each curve gets the paper's Beta weights.
        starts: how many searches are made.
        max_range: a cap on every input's range θ. DiceKriging, which the paper follows, uses 2.
        nugget: the noise variance as a share of σ², or "estimate". The paper has none.
    """
    if not isinstance(kernel, str) or kernel not in PROFILES:
        raise unknown_name("kernel", kernel, PROFILES)
    return ModelSpec(
        kernel=Product(PROFILES[kernel]),
        weighting=BetaWeights() if weighted else None,
        starts=starts,
        # A lone search ends higher from equal ranges than from the best of a few random ones.
        presamples=1 if starts == 1 else ModelSpec.presamples,
        max_range=max_range,
        nugget=nugget,
    )


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf
