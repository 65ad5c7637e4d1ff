"""The public designs. The paper's has two stages: candidate curves, then their combination."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fgp_jax.compilation import roomy_size
from fgp_jax.designs.annealing import (
    Annealer,
    ChainSetting,
    CountedRuns,
    Swap,
    SwapOrShift,
    swap_in,
)
from fgp_jax.designs.criteria import CriterionChoice, MaxProjection, named_criterion
from fgp_jax.designs.embedding import NormParameters, Norms, factor_bands, norm_factors
from fgp_jax.designs.lattices import LATTICE_COLUMNS, MAX_LATTICE_RUNS, lattice_if_better
from fgp_jax.designs.levels import checked_design, empty_levels, least_used, levels, scalar_levels
from fgp_jax.designs.search import DesignSearch, check_space, checked_key
from fgp_jax.designs.selection import selected_runs
from fgp_jax.errors import InputError, whole_number
from fgp_jax.inputs.constraints import (
    Constraints,
    constrained,
    constraints_of,
    feasible,
    uniform_runs,
)
from fgp_jax.inputs.curve import TOLERANCE
from fgp_jax.inputs.kinds import Field, Scalar
from fgp_jax.inputs.known import Given, axes_given
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Curve, Space
from fgp_jax.progress import shown_as
from fgp_jax.tracing import AnyArray, array_module, as_floats, is_concrete

# Up to this many runs, annealing keeps its whole length beside a lattice search.
ANNEALED_RUNS = 25
# The most levels among which a few new runs choose.
_LARGEST_POOL = 32


@shown_as("Designing")
def design(
    key: PRNGKeyArray,
    space: Space,
    n: int,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    effort: float = 1.0,
    shared_candidates: bool = True,
    chains: int = 1,
) -> Runs:
    """Choose n runs that fill a space evenly, to give to a simulator before any model exists.

    It is the paper's design: `candidate_set` for the curves, then `generalized_hypercube`.

    Every scalar and every coefficient takes each of n equally spaced levels once, from its lower
    bound to its upper; a constrained coefficient's levels are shares of the room that it has. Whole
    numbers and a category's levels are used equally often, and a log scale's levels have equal
    ratios. The same key gives the same design on any number of devices.

    No hypercube fits within nonlinear constraints. There the runs are chosen, by the same
    criterion, from many that are uniform over the region.

    Args:
        key: a JAX random key.
        space: the inputs.
        n: the number of runs, at least 2.
        criterion: "phi_q" for the paper's Φ₅, "maximin" for the largest smallest distance, or
            "maxpro" for runs that are also far apart in every subset of the inputs. Or a JAX
            function, to be made small, of the array of distances between all pairs of runs. It
            returns one term for each distance, which are summed, or one number, which is slower.
        norm: how far apart curves are: a norm such as `parts.Sobolev()`, or a dict of them by
            curve. By default, the L2 norm.
        norm_parameters: values for the norm's parameters by name, each for all curves or as a dict
            by curve. By default, the medians of their priors.
        effort: the length of the search grows as its square. 0 gives a random Latin hypercube.
        shared_candidates: whether curves with the same basis, constraints and norm use one
            candidate set, as in the paper, or each gets its own.
        chains: independent searches, of which the best is kept. They run side by side when there
            are several devices.

    Returns:
        The runs, in the units of the space.
    """
    key = checked_key(key)
    check_space(space)
    if space._sampled:  # a hypercube of samples would be white noise
        options: Any = {"criterion": criterion, "norm": norm, "norm_parameters": norm_parameters}
        options |= {"effort": effort, "shared_candidates": shared_candidates, "chains": chains}
        return design(key, space._outlined(), n, **options).in_space(space)
    search = DesignSearch(n, criterion, effort, chains)
    factors = norm_factors(space, norm, norm_parameters)
    if space._formulas:
        return selected_runs(key, space, search, search.bands(space, factors))
    sets: dict[Any, Any] = {}
    blocks = [scalar_levels(space, n)]
    for name, curve in space.curves.items():
        alone = Space(curves={name: curve})
        bands = search.bands(alone, factors)
        kind = (curve._form, curve._shape, bands.tobytes()) if shared_candidates else name
        if kind not in sets:
            own_key = jax.random.fold_in(key, len(sets) + 1)
            sets[kind] = _unit_candidates(own_key, alone, bands, search)
        blocks.append(sets[kind])
    table = array_module(blocks).concatenate(blocks, axis=1)
    if lattices := _lattice_may_win(space, search):
        # The more runs, the more rarely annealing beats a lattice, so it gets less of the work.
        search = dataclasses.replace(search, effort=effort * math.sqrt(min(1, ANNEALED_RUNS / n)))
    linear = Constraints({}, space._polytope)
    setting = search.setting(space, search.bands(space, factors), linear)
    table = linear.feasible(_combine(jax.random.fold_in(key, 0), space, table, setting, search))
    if lattices:
        restarts = math.ceil(2 * (space.width - 1) * effort**2)
        table = lattice_if_better(jax.random.fold_in(key, 1), table, restarts)
    return checked_design(unit_runs(space, table))


def candidate_set(
    key: PRNGKeyArray,
    curve: Curve | Field,
    n: int,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    effort: float = 1.0,
    chains: int = 1,
) -> Float[AnyArray, "runs size"]:
    """The first stage of `design`: n curves far apart, as a Latin hypercube of coefficients.

    Args:
        key: a JAX random key.
        curve: the declaration of a curve or a field, such as `space.curve(name)`.
        n: the number of curves, at least 2. The other options are those of `design`.

    Returns:
        One row of coefficients for each curve, in its units, as `generalized_hypercube` takes them.
    """
    key = checked_key(key)
    if not isinstance(curve, Curve | Field):
        raise InputError(f"curve must be a fgp.Curve, such as space.curve(name), got {curve!r}")
    search, alone = DesignSearch(n, criterion, effort, chains), Space(curves={"curve": curve})
    bands = search.bands(alone, norm_factors(alone, norm, norm_parameters))
    return unit_runs(alone, _unit_candidates(key, alone, bands, search)).matrix


def generalized_hypercube(
    key: PRNGKeyArray,
    space: Space,
    n: int,
    candidates: Mapping[str, ArrayLike] | ArrayLike | None = None,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    effort: float = 1.0,
    chains: int = 1,
) -> Runs:
    """The second stage of `design`: combine given curves and the scalars' levels into runs.

    Args:
        key: a JAX random key.
        space: the inputs, with no constraints between them.
        n: the number of runs. The keyword options are those of `design`.
        candidates: `(n, size)` coefficients in the user's units: one array for all curves, or a
            dict by name. The dict may also give a scalar n values in place of its even levels.

    Returns:
        Runs that are far apart, and use each candidate and each level once.
    """
    key = checked_key(key)
    check_space(space)
    search = DesignSearch(n, criterion, effort, chains)
    if not isinstance(candidates, Mapping):
        candidates = {} if candidates is None else dict.fromkeys(space.curves, candidates)
    for name in space.curves:
        if name not in candidates:
            raise InputError(f"curve {name!r} has no candidates; fgp.candidate_set makes them")
    if space.constraints:
        raise InputError(
            "exchanging given values would break the constraints between scalars; use fgp.design"
        )
    equally_spaced = {}
    if space.scalars:
        scalars = unit_runs(space._only(list(space.scalars)), scalar_levels(space, n))
        equally_spaced = {
            name: scalars[name] if name in space._restricted else np.linspace(each[0], each[1], n)
            for name, each in space.scalars.items()
        }
    given = Runs(space, {**equally_spaced, **candidates})
    if len(given) != n:
        raise InputError(f"{n} runs need {n} candidates for each curve, got {len(given)}")
    if is_concrete(given):
        _check_candidates(given)
    bands = search.bands(space, norm_factors(space, norm, norm_parameters))
    if space._layout.is_plain and space._axes.log is None:  # the values then stay exactly as given
        setting = search.setting(space, bands / (space.upper - space.lower), Constraints({}))
        return Runs.from_matrix(space, _combine(key, space, given.matrix, setting, search))
    setting = search.setting(space, bands, Constraints({}))
    return unit_runs(space, _combine(key, space, given.unit, setting, search))


def extend_design(
    key: PRNGKeyArray,
    runs: Runs,
    n: int,
    *,
    criterion: CriterionChoice = "phi_q",
    norm: Norms = None,
    norm_parameters: NormParameters = None,
    effort: float = 1.0,
    chains: int = 1,
) -> Runs:
    """Choose more runs for a design, far from those that exist and from each other.

    In each column the new runs take levels that `runs` leave empty, so the whole stays close to a
    Latin hypercube. The criterion counts the pairs that have a new run in them.

    Args:
        key: a JAX random key.
        runs: the runs so far, which may come from anywhere.
        n: how many to add. The other options are those of `design`.

    Returns:
        The new runs alone. `runs.append(new)` is the whole design.
    """
    key = checked_key(key)
    if not isinstance(runs, Runs) or runs.matrix.ndim != 2:
        raise InputError(f"runs must be one fgp.Runs, such as fgp.design gives, got {runs!r}")
    space, made = runs.space, len(runs)
    search = DesignSearch(n, criterion, effort, chains, least=1, existing=made)
    bands = search.bands(space, norm_factors(space, norm, norm_parameters))
    if space._formulas:
        return selected_runs(key, space, search, bands, existing=runs)
    # With only n levels to choose from, a few new runs could hardly move at all.
    pool = max(n, min(4 + made // 4, _LARGEST_POOL))
    if space._axes.counts is not None and n > 1:  # a free choice would upset the balance
        pool = n
    columns, reserve = (1,) * space.width, pool > n
    move = Swap(columns, reach=1.0) if reserve else swap_in(space, columns)
    annealer = Annealer(search.criterion_on(space), move, reserve)

    # Both tables are padded, so that a design that grows run by run keeps its compiled code.
    rows, room = _LARGEST_POOL if reserve else n, roomy_size(made)
    unit, constraints = Runs.from_matrix(space, runs.matrix).unit, constraints_of(space)
    existing = array_module(unit).pad(unit, ((0, room - made), (0, 0)))
    taken, stretch = constraints.box_coordinates(space._axes.wrapped(existing)), np.ones((1, 1))
    if (periodic := space._axes.periodic) is not None:  # a circle has room for one level less
        stretch = np.where(periodic, 1 + 1 / max(made + pool - 1, 1), 1.0)[None]
    table = as_floats("levels", empty_levels(rows, taken * stretch, made, pool)) / stretch
    table = least_used(space, table, unit, n)
    row = np.arange(rows)
    counts = np.concatenate([(row >= pool - n) & (row < pool), np.arange(room) < made])
    counted = CountedRuns(existing, counts, pool - n, pool)
    setting = search.setting(space, bands, constraints, counted)
    box = as_floats("box", search.anneal(key, annealer, table, setting))
    return checked_design(unit_runs(space, constraints.feasible(box[pool - n : pool])), runs)


def unconstrained_design(
    key: PRNGKeyArray, space: Space, n: int, *, effort: float = 1.0, chains: int = 1
) -> Runs:
    """n runs of `space` that minimise Φ₅ with any coefficients within their bounds.

    Only the scalars keep to a Latin hypercube. The curves then gather at their bounds, which is why
    `design` is the one to use; this shows the difference. The arguments are those of `design`.
    """
    key = checked_key(key)
    check_space(space)
    move = SwapOrShift((1,) * space.width, swapped=len(space.scalars))
    search, constraints = DesignSearch(n, "phi_q", effort, chains), constraints_of(space)
    annealer, start = Annealer(search.criterion_for(()), move), levels(n, space.width)
    start[:, : len(space.scalars)] = scalar_levels(space, n)
    setting = search.setting(space, factor_bands(space), constraints)
    return unit_runs(space, feasible(space, search.anneal(key, annealer, start, setting)))


def random_runs(key: PRNGKeyArray, space: Space, n: int) -> Runs:
    """n independent runs of `space`, drawn with the JAX random `key`: a test set for a model.

    They are uniform over all runs that meet the bounds and the constraints. A curve is uniform in
    its coefficients, and a scalar on a log scale in its logarithm.
    """
    key = checked_key(key)
    check_space(space)
    n = whole_number("n, the number of runs,", n, 1)
    rows = roomy_size(n) if is_concrete(key) and _rows_ignore_the_count(key) else n
    box = as_floats("box", jax.random.uniform(key, (rows, space.width)))
    return unit_runs(space, uniform_runs(key, space, box)[:n])


def design_given(key: PRNGKeyArray, space: Space, n: int, given: Given) -> Runs:
    """`design`, with some inputs held or kept to a few values."""
    if not given:
        return design(key, space, n)
    search = DesignSearch(n, "phi_q", 1.0, 1)
    if space.constraints:
        return selected_runs(key, space, search, search.bands(space, {}), given)
    axes, inputs = axes_given(space, given), space.inputs
    for name, values in given:
        if name in space.scalars and values[1:]:  # their places in the list are a whole number
            inputs[name] = Scalar(0, len(values) - 1, integer=True)
        else:
            del inputs[name]
    parts: Any = (
        {k: inputs[k] for k in own if k in inputs} for own in (space.scalars, space.curves)
    )
    free = Space(*parts)
    unit, chosen = np.zeros((n, space.width)), np.asarray(design(key, free, n).unit)
    for name in free.names:
        unit[:, space.columns(name)] = chosen[:, free.columns(name)]
    return Runs.from_matrix(space, axes.valid(unit))


def unit_runs(space: Space, unit: Any) -> Runs:
    """Runs from the unit scale, with no value rounded to beyond its bounds."""
    return Runs.from_matrix(space, space._axes.valid(as_floats("unit", unit)))


def group_sizes(space: Space) -> tuple[int, ...]:
    """The number of columns in each input."""
    return tuple(basis.size for basis in space.bases)


def _unit_candidates(
    key: PRNGKeyArray, alone: Space, bands: np.ndarray, search: DesignSearch
) -> Float[Array, "runs size"]:
    (curve,), sizes = alone.curves.values(), (1,) * alone.width
    criterion = search.criterion_for(sizes)
    if isinstance(criterion, MaxProjection):
        # Constraints can force equal coefficients, and an angle's are not its coordinates.
        if curve._shape or not curve._form.is_plain:
            criterion = named_criterion("phi_q", sizes)
        else:  # the projections of one curve are its single coefficients
            bands = np.ones((1, alone.width))
    annealer, table = Annealer(criterion, Swap(sizes)), levels(search.n, alone.width)
    if curve._shape or curve._form.turns:
        # At level 0 or 1 a constrained coefficient leaves its neighbours no room, so that different
        # rows could give the same curve. The middles of n equal strata cannot.
        table = (table * (search.n - 1) + 0.5) / search.n
    setting = search.setting(alone, bands, constraints_of(alone))
    return feasible(alone, search.anneal(key, annealer, table, setting))


def _combine(
    key: PRNGKeyArray, space: Space, table: Any, setting: ChainSetting, search: DesignSearch
) -> Any:
    annealer = Annealer(search.criterion_on(space), swap_in(space, group_sizes(space)))
    return search.anneal(key, annealer, table, setting)


def _lattice_may_win(space: Space, search: DesignSearch) -> bool:
    small = not space.curves and space.width in LATTICE_COLUMNS and search.n <= MAX_LATTICE_RUNS
    small &= space._axes.counts is None and space._layout.is_plain and not space.constraints
    return small and search.criterion == "maximin" and search.effort > 0


def _check_candidates(given: Runs) -> None:
    space, shapes = given.space, constrained(given.space)
    for name in space.names:
        unit = np.asarray(given.unit)[:, space.columns(name)]
        if (np.abs(unit - 0.5) > 0.5 + TOLERANCE).any():
            raise InputError(f"the candidates of {name!r} are outside its bounds")
        if name in shapes and not (met := shapes[name].excess(unit) <= TOLERANCE).all():
            raise InputError(f"candidate {met.argmin()} of {name!r} breaks the curve's constraints")


def _rows_ignore_the_count(key: PRNGKeyArray) -> bool:
    """Whether a draw of more rows starts with the same ones, so that one size can serve many."""
    by_position = jax.config.values["jax_threefry_partitionable"]
    return by_position and jax.random.key_impl(key) == "threefry2x32"
