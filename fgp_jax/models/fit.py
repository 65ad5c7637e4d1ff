"""The one way in: fitting any kind of output."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, overload

import jax
import optax
from jaxtyping import ArrayLike, PRNGKeyArray

import fgp_jax as fgp
from fgp_jax.errors import InputError
from fgp_jax.gp.core.sizes import MOST_APPROXIMATED_RUNS
from fgp_jax.gp.core.training import checked_data, require_runs
from fgp_jax.gp.parts.automatic import checked_spec
from fgp_jax.gp.parts.spec import ModelSpec
from fgp_jax.inputs.output_curve import OutputCurve
from fgp_jax.inputs.runs import Runs
from fgp_jax.models.number import Model, fit_exactly
from fgp_jax.progress import shown_as
from fgp_jax.tracing import is_concrete, require_key


@overload
def fit(
    key: PRNGKeyArray, runs: Runs, y: OutputCurve, spec: ModelSpec | None = ..., **options: Any
) -> "fgp.CurveModel": ...
@overload
def fit(
    key: PRNGKeyArray, runs: Runs, y: Mapping[str, Any], spec: Any = ..., **options: Any
) -> "fgp.Models": ...
@overload
def fit(
    key: PRNGKeyArray, runs: Runs, y: ArrayLike, spec: ModelSpec | None = ..., **options: Any
) -> Model: ...
@shown_as("Fitting")  # type: ignore[misc]
def fit(
    key: PRNGKeyArray,
    runs: Runs,
    y: ArrayLike | OutputCurve | Mapping[str, ArrayLike | OutputCurve],
    spec: ModelSpec | Mapping[str, ModelSpec | None] | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    noise_variance: ArrayLike | Mapping[str, ArrayLike | None] | None = None,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    routes: "Sequence[str | fgp.routes.Route] | None" = None,
    unpad: bool = True,
    low_fidelity: Any = None,
) -> Any:
    """Fit a Gaussian process to the outputs `y` of `runs`.

    For numbers it works under `jit`, `vmap` and `grad`. Derivatives are those of the exact optimum,
    which a differentiated fit goes on to find. Where there are none they raise `InputError`, or
    under `jit` and `vmap` are NaN.

    Args:
        key: places the starts of the search.
        runs: the inputs.
        y: one number for each run, which gives a `Model`; an `OutputCurve`, which gives a
            `CurveModel`, or for fewer than six long runs a `RecordModel`; or a dict of either by
            name, which gives `Models`. In a dict, NaN marks a run that lacks an output, and `spec`
            and `noise_variance` may be dicts by name too.
        spec: what to fit; `auto_model()` by default. For a curve it is the model of each principal
            component, and `auto_model(quick=True)` by default.
        fixed: parameters that are not estimated, in the form of `Model.parameters`, such as
            `{"ranges": {"force": 0.9}}`. With all of them fixed this is `condition`.
        noise_variance: the known noise variance of each output, or of all, in its units squared.
        mean: a known μ, or all of `Model.mean_coefficients`, in the output's units.
        variance: a known σ², in the output's units squared.
        optimizer: any optax optimiser, in place of the tuned L-BFGS. It moves the unconstrained
            parameters, within their bounds, for at most the spec's `max_evaluations` steps.
        routes: for curves, the only ones to use: any of "components", "level", "rate", "inertia"
            and "hidden", which are the default, and any values of `fgp.routes.Route`. Listed or
            not, the components stand in where the others fail.
        unpad: for curves, whether a few histories that jump to a constant and stay there are taken
            to have stopped early, with gaps from there on. A warning names them.
        low_fidelity: a cheaper stand-in for the simulator, in any units: a fitted model, a function
            from `Runs` to their outputs, or a formula such as "load / width ^ 2". For several
            outputs it goes by their names. It is used as far as runs held out show that it helps.
    """
    require_key(key)
    options: dict[str, Any] = {
        "fixed": fixed,
        "mean": mean,
        "variance": variance,
        "optimizer": optimizer,
    }
    # The other kinds are imported when they are met, so that fitting a number starts no slower.
    if isinstance(y, Mapping):
        from fgp_jax.models.several import fit_several

        for_curves = {"routes": routes, "unpad": unpad}
        return fit_several(key, runs, y, spec, noise_variance, low_fidelity, for_curves, options)
    options["noise_variance"] = noise_variance
    if isinstance(y, OutputCurve):
        from fgp_jax.models.curve_model import fit_curves

        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(f"{given[0]} is for an output that is a number, and not for a curve")
        return fit_curves(key, runs, y, spec, routes, unpad, low_fidelity)  # type: ignore[arg-type]
    if routes is not None:
        raise InputError("routes is for an output that is a fgp.OutputCurve, and not for a number")
    if low_fidelity is not None:
        from fgp_jax.models.multi_fidelity import fit_with_low_fidelity

        require_runs(runs)
        return fit_with_low_fidelity(key, runs._outlined(), y, spec, low_fidelity, options)  # type: ignore[arg-type]
    return _fit_number(key, runs, y, spec, **options)  # type: ignore[arg-type]


def _fit_number(
    key: PRNGKeyArray, runs: Runs, y: ArrayLike, spec: ModelSpec | None, **options: Any
) -> Model:
    require_runs(runs)
    runs = runs._outlined()
    settings = checked_spec(spec).approximation
    # Under the caller's jit, a key that is put on the device is a tracer even if it is a constant.
    if len(runs) <= settings.beyond or not is_concrete(jax.device_put(key), runs, y, options):
        return fit_exactly(key, runs, y, spec, **options)
    from fgp_jax.models.many_runs import fit_many

    def pilot(runs: Runs, y: Any, noise: Any) -> Model:
        return fit_exactly(key, runs, y, spec, **options | {"noise_variance": noise})

    if options["mean"] is not None:
        settings = dataclasses.replace(settings, network=False)
    data = checked_data(runs, y, options["noise_variance"], MOST_APPROXIMATED_RUNS)
    return fit_many(key, runs, *data, pilot, settings)
