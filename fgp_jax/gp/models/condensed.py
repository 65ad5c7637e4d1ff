"""A model of more runs than an exact Gaussian process can afford."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from fgp_jax.gp.core.condensing import Basis, basis_of, chunks_of, condensed, left_out
from fgp_jax.gp.core.gaussian import Conditioned
from fgp_jax.gp.core.mixture import Mixture, condition_all
from fgp_jax.gp.core.network import Network
from fgp_jax.gp.core.sizes import MOST_CONDENSED_RUNS
from fgp_jax.gp.core.training import Table, checked_data
from fgp_jax.gp.models.model import Model
from fgp_jax.gp.models.prediction import Prediction, in_user_units
from fgp_jax.gp.models.update import open_to, updated
from fgp_jax.gp.models.validation import each_left_out
from fgp_jax.inputs.runs import Runs
from fgp_jax.tracing import AnyArray, array_module

_condition_all = jax.jit(condition_all, static_argnums=0)
_in_user_units = jax.jit(in_user_units, static_argnums=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Condensed(Model):
    """What `fit` returns for very many runs. It is used like any model.

    Its parameters, mean and σ² are those of an exact pilot fit to a sample of the runs, and its
    log-likelihood is that of the approximation.
    """

    _pilot: Model
    _pilot_rows: Int[AnyArray, "sample"]

    @property
    def _exact(self) -> Model:
        ids = map(self.labels.run, np.asarray(self._pilot_rows))
        return self._pilot.labelled(self.labels.output, ids, self.labels.extents)

    @property
    def _sampled(self) -> Model:
        own = {name: getattr(self._pilot, name) for name in ("runs", "y", "noise_variance")}
        found = dataclasses.replace(self, _pilot_rows=np.arange(len(own["y"])), **own)
        return found.labelled(*self._exact.labels)

    @property
    def _approximation(self) -> str:
        assert self._mixture.states is not None
        network = " and a small neural network" if self._mixture.states.guide else ""
        return (
            f"With {len(self.y):,} runs the model is approximate: it learns from all of them "
            f"through {len(self._mixture.data.y):,} inducing runs{network}. Its parameters, its "
            f"checks and its notices come from a sample of {len(self._pilot_rows):,}, which "
            "includes the least and the greatest output."
        )


def leading(mixture: Mixture) -> Conditioned:
    """The state of the component with most weight."""
    xp = array_module(mixture)
    best = xp.asarray(mixture.weights).argmax()
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[best], mixture.states)


def condense(
    pilot: Model,
    pilot_rows: Any,
    rows: Any,
    runs: Runs,
    y: Any,
    noise: Any,
    inflation: Any,
    networks: Sequence[Network | None],
) -> list[Condensed]:
    """The model of all runs through those at `rows`, about each of these networks."""
    frame, structure = pilot._mixture.frame, pilot._structure
    table = inducing_table(pilot, rows, runs, y, noise)
    chunks = chunks_of(frame, array_module(runs).asarray(runs.matrix), y, noise)
    pilots = tuple(leading(pilot._mixture)._replace(guide=each) for each in networks)
    states = condensed(structure, frame, pilots, _basis(pilot, table), chunks)
    return [assembled(pilot, pilot_rows, table, runs, y, noise, inflation, s) for s in states]


def inducing_table(pilot: Model, rows: Any, runs: Runs, y: Any, noise: Any) -> Table:
    """The inducing runs on the model's scale. Here `rows` are their places among all runs."""
    xp = array_module(rows, runs, y, noise)
    columns = (runs.matrix, y, 0 * y if noise is None else noise)
    table = Table(*(xp.asarray(each)[rows] for each in columns), np.ones(len(rows)), rows)  # type: ignore[call-arg]
    return pilot._mixture.frame.scaled(table)


def assembled(
    pilot: Model,
    pilot_rows: Any,
    table: Table,
    runs: Runs,
    y: Any,
    noise: Any,
    inflation: Any,
    state: Conditioned,
) -> Condensed:
    """The model whose one component has this `state`."""
    own, xp = pilot._mixture, array_module(pilot, state)
    best = xp.asarray(own.weights).argmax()[None]
    vectors, sources = jax.tree.map(lambda leaf: xp.asarray(leaf)[best], (own.vectors, own.sources))
    states = jax.tree.map(lambda leaf: xp.asarray(leaf)[None], state)
    parts = (own.frame, table, vectors, np.ones(1), states, own.degrees_of_freedom, inflation)
    mixture, value = jax.device_put((Mixture(*parts, sources), state.log_likelihood))  # type: ignore[arg-type]
    status = pilot.status._replace(ok=pilot.status.ok & xp.isfinite(value))
    found = (pilot.spec, runs, y, noise, value, status, mixture, pilot, pilot_rows)
    return Condensed(*found, _given=pilot._given)


def _basis(pilot: Model, table: Table) -> Basis:
    return basis_of(pilot._structure, leading(pilot._mixture), table.x, pilot._mixture.data.x)


def latent_left_out(model: Condensed) -> list[Any]:
    """Each run's latent output, and its mean and variance given the others."""
    mixture, xp = model._mixture, array_module(model)
    state = jax.device_put(leading(mixture))
    fixed = (
        model._structure,
        mixture.frame,
        mixture.data,
        state,
        _basis(model._pilot, mixture.data),
    )
    chunks = chunks_of(mixture.frame, xp.asarray(model.runs.matrix), model.y, model.noise_variance)
    pieces = [jax.block_until_ready(left_out(*fixed, chunk)) for chunk in chunks]
    return [array_module(p).concatenate(p)[: len(model.y)] for p in zip(*pieces, strict=True)]


@each_left_out.register
def _each_left_out(model: Condensed, probabilities: Array | None) -> Prediction:
    _, means, variances = latent_left_out(model)
    variances = array_module(variances).asarray(model._mixture.inflation) * variances
    return _in_user_units(
        model._structure, model._mixture, means[None], variances[None], probabilities
    )


@updated.register
def _updated(model: Condensed, runs: Runs, y: Any, noise: Any) -> Condensed:
    """Another pass over all runs, through the same inducing runs."""
    checked_data(runs, y, None, MOST_CONDENSED_RUNS)
    pilot, structure = model._pilot, model._structure
    if (own := pilot._mixture).frame.warp is not None:
        own = open_to(structure, own, y[len(model.y) :])
        if own is not pilot._mixture:
            own = own._replace(states=_condition_all(structure, own.frame, own.data, own.vectors))
        pilot = dataclasses.replace(pilot, _mixture=own)
    rows, inflation = operator.attrgetter("data.rows", "inflation")(model._mixture)
    networks: Any = [leading(model._mixture).guide]
    return condense(pilot, model._pilot_rows, rows, runs, y, noise, inflation, networks)[0]
