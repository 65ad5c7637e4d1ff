"""A model of more runs than an exact Gaussian process can afford."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Int

from fgp_jax.errors import ExtrapolationWarning, InputError
from fgp_jax.gp.core.many_runs import (
    about_the_trend,
    chunks_of,
    left_out,
    on_table,
    through_inducing_runs,
)
from fgp_jax.gp.core.network import Network, trained_layers
from fgp_jax.gp.core.prediction import Prediction, checked_probabilities
from fgp_jax.gp.core.process import Process
from fgp_jax.gp.core.sizes import MAX_RUNS, MOST_APPROXIMATED_RUNS
from fgp_jax.gp.core.training import Table, checked_data
from fgp_jax.gp.core.updating import open_to
from fgp_jax.gp.parts.approximation import Approximation
from fgp_jax.inputs.runs import Runs
from fgp_jax.model_files.archive import Archive, Stored, require_finite_arrays
from fgp_jax.model_files.names import INDUCED, by_field, by_name
from fgp_jax.models.number import Model
from fgp_jax.programs import program
from fgp_jax.tracing import AnyArray, array_module
from fgp_jax.validation.calibration import calibrate
from fgp_jax.validation.stacking import HeldOut, stack

# The inducing runs are drawn from so many others.
_POOL = 20_000
# By default runs × inducing runs² is held to this, between the two counts.
_WORK, _FEWEST, _MOST = 7e11, 2000, 4000
# So many of the least and of the greatest outputs are inducing runs, since a search must know them.
_EXTREMES = 10
# A model's squared error is taken to fall as this power of the number of runs. Most fall faster, so
# where noise cannot be told from detail, intervals err on the wide side.
_SLOWEST_LEARNING = 0.3
# Up to this many runs × inducing runs², a pass takes seconds, so a file does without its result.
_QUICK_PASS = 1.3e11

_log = logging.getLogger("fgp_jax")
_solved, _prediction = program()(Process.solved), program()(Process.prediction)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ManyRunsModel(Model):
    """What `fit` returns for very many runs. It is used like any model.

    Its parameters, mean and σ² are those of an exact pilot fit to a sample of the runs, and its
    log-likelihood is that of the approximation.
    """

    _pilot: Model
    _pilot_rows: Int[AnyArray, "sample"]
    _is_plain: ClassVar[bool] = False
    kind: ClassVar[str] = "condensed"

    @classmethod
    def of(cls, pilot: Model, rows: Any, runs: Runs, y: Any, noise: Any, process: Process) -> Self:
        """The model of these data with this process. The pilot was fitted to those at `rows`."""
        value = process.component(0).solution.log_likelihood
        status = pilot.status._replace(ok=pilot.status.ok & array_module(value).isfinite(value))
        return cls(runs, y, noise, jax.device_put(value), status, process, pilot, rows)

    @property
    def notices(self) -> list[str]:
        """What the approximation is, and anything odd in the sample."""
        process = self._process
        network = " and a small neural network" if process.drift else ""
        found = [
            f"With {len(self.y):,} runs the model is approximate: it learns from all of them "
            f"through {process.size:,} inducing runs{network}. Its parameters, its "
            f"checks and its notices come from a sample of {len(self._pilot_rows):,}, which "
            "includes the least and the greatest output."
        ]
        is_guessed = self.noise_variance is None and self.spec.nugget == "estimate"
        if is_guessed and process.unresolved is not None:
            found.append(
                "Noise cannot be told for certain from detail that the model misses. Judged by how "
                f"the error falls as runs are added, {float(process.unresolved):.0%} of the nugget "
                "is taken for detail, and widens the intervals. If you know the noise, even that "
                "it is 0, give noise_variance."
            )
        return found + self._exact.notices

    def leave_one_out(self, *, quantiles: Sequence[float] | None = None) -> Prediction:
        process = self._as_number()._process
        chunks = _chunks(process, self.runs, self.y, self.noise_variance)
        found = left_out(process, self._pilot._process.leading(), chunks)
        _, means, doubts, nugget, known = (each[None, : len(self.y)] for each in found)
        variances = array_module(doubts).asarray(process.inflation) * (doubts + nugget) + known
        return _prediction(process, means, variances, checked_probabilities(quantiles))

    def stored(self) -> Stored:
        if not self.status.ok:
            raise ValueError(f"it {self.status}")
        process = self._process
        solution, layers = process.component(0).solution, getattr(process.drift, "layers", ())
        arrays = {
            "runs": self.runs.matrix,
            "y": self.y,
            "noise_variance": self.noise_variance,
            "pilot_rows": self._pilot_rows,
            "inducing_rows": process.table.rows,
            "inflation": process.inflation,
            "unresolved": process.unresolved,
        } | {f"network/{i}": each for i, each in enumerate(layers)}
        if len(self.y) * process.size**2 > _QUICK_PASS:
            arrays["whitener"] = solution.whitener[np.tri(process.size, dtype=bool)]
            arrays |= by_name(INDUCED, solution)
        arrays = {name: each for name, each in arrays.items() if each is not None}
        return Stored({"layers": len(layers)}, arrays, (self._pilot,))

    @classmethod
    def restored(cls, archive: Archive, document: dict[str, Any], members: list[Any]) -> Self:
        (pilot,) = members
        if pilot._process.solutions is None:  # its factors are few beside the one of all runs
            pilot = dataclasses.replace(pilot, _process=_solved(pilot._process))
        runs = Runs.from_matrix(pilot.space, archive.array("runs", (None, pilot.space.width)))
        each = (len(runs),)
        known = None if pilot.noise_variance is None else archive.array("noise_variance", each)
        y, noise = checked_data(runs, archive.array("y", each), known, MOST_APPROXIMATED_RUNS)
        sample = archive.array("pilot_rows", (len(pilot.y),))
        rows = archive.array("inducing_rows", (None,))
        if len(rows) > MAX_RUNS or not np.isin([*sample, *rows], np.arange(len(y))).all():
            raise ValueError("its inducing runs are not among its runs")
        leading, data = pilot._process.leading(), (rows.astype(int), runs, y, noise)
        network = _read_network(archive, document["layers"], leading)
        names = ["inflation"] + ["unresolved"] * ("unresolved" in archive)
        numbers = {name: archive.array(name, ()) for name in names}
        require_finite_arrays(network, numbers)
        if "whitener" in archive:
            table = inducing_table(pilot, *data)
            process = on_table(leading, table, network, **_read_solution(archive, len(rows)))
        else:
            (process,) = _through(pilot, *data, [network])
        process = process.replace(**jax.device_put(numbers))
        return cls.of(pilot, sample.astype(int), runs, y, noise, process)

    def _on_all(self, runs: Runs, y: Any, noise: Any) -> Self:
        """Another pass over all runs, through the same inducing runs."""
        checked_data(runs, y, None, MOST_APPROXIMATED_RUNS)
        pilot, old = self._pilot, self._process
        if (opened := open_to(pilot._process, y[len(self.y) :])) is not pilot._process:
            pilot = dataclasses.replace(pilot, _process=_solved(opened))
        (process,) = _through(pilot, old.table.rows, runs, y, noise, [old.drift])
        process = process.replace(inflation=old.inflation, unresolved=old.unresolved)
        return self.of(pilot, self._pilot_rows, runs, y, noise, process)

    @property
    def _exact(self) -> Model:
        ids = map(self.labels.run, np.asarray(self._pilot_rows))
        return self._pilot.labelled(self.labels.output, ids, self.labels.extents)

    @property
    def _sampled(self) -> Model:
        own = {name: getattr(self._pilot, name) for name in ("runs", "y", "noise_variance")}
        found = dataclasses.replace(self, _pilot_rows=np.arange(len(own["y"])), **own)
        return found.labelled(*self._exact.labels)


def fit_many(
    key: Array, runs: Runs, y: Any, noise: Any, fit: Callable[..., Model], settings: Approximation
) -> ManyRunsModel:
    """`fit` takes runs, outputs and known noise, and gives their exact model."""
    n, y = len(y), np.asarray(y)
    noise = None if noise is None else np.asarray(noise)
    _log.info("Fitting %d runs approximately, through inducing runs.", n)

    def data(rows: np.ndarray) -> tuple[Runs, Any, Any]:
        return runs[rows], y[rows], None if noise is None else noise[rows]

    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    ends = np.unique([y.argmin(), y.argmax()])
    order = np.concatenate([ends, rng.permutation(np.delete(np.arange(n), ends))])
    sample, pool = np.sort(order[: settings.pilot_runs]), order[settings.pilot_runs :]
    pilot = fit(*data(sample))
    if not pilot.status.ok:
        raise InputError(f"the fit to a sample of {len(sample):,} of the runs {pilot.status}")
    count = settings.inducing_runs or int(np.clip(np.sqrt(_WORK / n), _FEWEST, _MOST)) // 250 * 250
    rows = _inducing_rows(rng, pilot, runs, y, pool, min(count, len(pool)))
    drifts = [None, _network(rng, pilot, *data(pool)[:2])] if settings.network else [None]
    candidates = _through(pilot, rows, runs, y, noise, drifts)
    # Neither the inducing runs nor the network's hold these, so they are a fair test.
    process = _best(pilot, candidates, ~np.isin(sample, rows), n)
    return ManyRunsModel.of(pilot, sample, runs, y, noise, process)


def inducing_table(pilot: Model, rows: Any, runs: Runs, y: Any, noise: Any) -> Table:
    """The inducing runs on the model's scale. Here `rows` are their places among all runs."""
    xp = array_module(rows, runs, y, noise)
    columns = (runs.matrix, y, 0 * y if noise is None else noise)
    table = Table(*(xp.asarray(each)[rows] for each in columns), np.ones(len(rows)), rows)  # type: ignore[call-arg]
    return pilot._process.scaling.scaled(table)


def _chunks(process: Process, runs: Runs, y: Any, noise: Any) -> Iterator[Table]:
    scaling = jax.tree.map(array_module(process.scaling).asarray, process.scaling)
    return chunks_of(scaling, array_module(runs).asarray(runs.matrix), y, noise)


def _through(
    pilot: Model, rows: Any, runs: Runs, y: Any, noise: Any, drifts: list
) -> list[Process]:
    """For each drift, the process of all runs through those at `rows`."""
    leading, table = pilot._process.leading(), inducing_table(pilot, rows, runs, y, noise)
    chunks = _chunks(leading, runs, y, noise)
    return through_inducing_runs(jax.device_put(leading), table, chunks, drifts)


def _best(pilot: Model, candidates: list[Process], tested: np.ndarray, runs: int) -> Process:
    """The candidate that best predicts the `tested` runs of the pilot, with intervals to match."""
    leading, counts = pilot._process.leading(), 1.0 * tested
    data = (pilot.runs, pilot.y, pilot.noise_variance)
    tests = [left_out(each, leading, _chunks(each, *data)) for each in candidates]
    latent, means, doubts, nuggets, known = np.array(tests)[..., : len(counts)].swapaxes(0, 1)
    # Each would cost a factor of its own in every prediction, so only the heavier is kept.
    best = int(stack(HeldOut(latent[0], means, doubts + nuggets, counts)).argmax())
    errors, doubt, nugget = means[best] - latent[0], doubts[best], nuggets[best]
    (inflation,) = calibrate(errors, (doubt + nugget)[None], counts, known=known[0])
    inflation, unresolved = np.maximum(inflation, 1e-6), np.float64(0)
    if pilot.spec.nugget == "estimate" and pilot.noise_variance is not None:
        unresolved = np.float64(1)
    elif pilot.spec.nugget == "estimate":
        # Noise stays as runs are added, and the model's own error falls. So what the further runs
        # have gained over the pilot shows how much of that error is left.
        own = leading.component(0).solution
        before = (own.alpha / own.precision_diagonal(leading.table.mask))[
            np.asarray(leading.table.rows)
        ]
        first, last = (
            calibrate(np.asarray(each)[: len(counts)], np.ones((1, len(counts))), counts)[0]
            for each in (before, errors)
        )
        kept = (len(counts) / runs) ** _SLOWEST_LEARNING
        left = min(1.0, (first / last - 1) * kept / (1 - kept)) * (doubt + nugget).mean()
        unresolved = np.clip((left - doubt.mean()) / nugget.mean(), 0.0, 1.0)
    found = {"inflation": inflation, "unresolved": unresolved}
    return candidates[best].replace(**jax.device_put(found))


def _network(rng: np.random.Generator, pilot: Model, runs: Runs, y: np.ndarray) -> Network:
    """A network for these runs' latent outputs."""
    leading = jax.device_put(pilot._process.leading())
    pieces = [about_the_trend(leading, chunk) for chunk in _chunks(leading, runs, y, None)]
    points, outputs = (np.concatenate(each)[: len(y)] for each in zip(*pieces, strict=True))
    background = leading.component(0).solution.background
    layers = trained_layers(rng, points, outputs, pilot.spec.approximation)
    return Network(leading.structure, background, layers)


def _inducing_rows(
    rng: np.random.Generator, pilot: Model, runs: Runs, y: np.ndarray, pool: np.ndarray, count: int
) -> np.ndarray:
    """The best and worst of all runs, and more from the pool where the pilot is unsure or wrong."""
    ranked = np.argsort(y)
    extremes = np.concatenate([ranked[:_EXTREMES], ranked[-_EXTREMES:]])
    pool = pool[~np.isin(pool, extremes)][:_POOL]
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        found = pilot.predict(runs[pool])
    needs = (np.abs(y[pool] - np.asarray(found.mean)), np.asarray(found.std))
    chances = 0.1 + sum(each / (each.mean() or 1) for each in needs)
    drawn = rng.choice(pool, count - len(extremes), replace=False, p=chances / np.sum(chances))
    return np.sort(np.concatenate([extremes, drawn]))


def _read_solution(archive: Archive, size: int) -> dict[str, Any]:
    shapes = {"alpha": (size,), "outputs": (size,), "log_likelihood": ()}
    found = by_field(INDUCED, {name: archive.array(name, shape) for name, shape in shapes.items()})
    found["whitener"] = np.zeros((size, size))
    triangle = archive.array("whitener", (size * (size + 1) // 2,))
    found["whitener"][np.tri(size, dtype=bool)] = triangle
    require_finite_arrays(found)
    return found


def _read_network(archive: Archive, count: int, pilot: Process) -> Network | None:
    width, layers = sum(pilot.structure.layout.sizes), []
    for index in range(count):
        shape = (width + 1, 1 if index == count - 1 else None)
        layers.append(archive.array(f"network/{index}", shape))
        width = layers[-1].shape[1]
    background = pilot.component(0).solution.background
    return Network(pilot.structure, background, tuple(layers)) if layers else None
