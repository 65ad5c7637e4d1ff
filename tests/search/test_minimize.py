import math

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import fgp_jax as fgp

KEY = jax.random.key(0)
SPACE = fgp.Space({"a": (-1, 1), "b": (0, 4)})
FIRST = fgp.Runs(SPACE, {"a": [-0.9, -0.5, 0, 0.4, 0.9, -0.2], "b": [1, 3.5, 0.2, 2.8, 1.6, 2]})


def bowl(run):
    return math.pow(run["a"].item() - 0.3, 2) + 0.2 * math.pow(run["b"].item() - 1, 2)


def search(simulator, budget=18, initial=FIRST, **options):
    spec = fgp.paper_model(starts=1)
    return fgp.minimize(KEY, simulator, SPACE, budget, initial=initial, spec=spec, **options)


def test_a_python_simulator_is_minimised_and_a_jax_one_maximised():
    history = search(bowl)
    assert len(history.y) == len(history.model.runs) == 18 and history.stopped is None
    assert bowl(history.best_run) == history.best_y == history.best_so_far[-1] < 1e-3
    hill = jax.jit(lambda runs: -((runs["a"] - 0.3) ** 2) - 0.2 * (runs["b"] - 1) ** 2)
    history = search(hill, maximize=True)
    assert history.best_y == history.best_so_far[-1] > -1e-3


def test_failures_are_recorded_and_the_search_reaches_their_edge(caplog):
    def fragile(run):
        if run["a"].item() > 0.2:
            raise RuntimeError("diverged")
        return np.nan if run["b"].item() > 3 else bowl(run)

    history = search(fragile, budget=24)
    assert history.errors[1] == "the simulator returned nan"
    assert history.errors[3] == "RuntimeError: diverged" and "diverged" in caplog.text
    assert list(history.errors) == np.flatnonzero(np.isnan(history.y)).tolist()
    assert len(history.y) == 24 and history.best_y < 0.03  # the least that can be had is 0.01
    drawn = {
        line.get_label(): line.get_xdata()
        for line in fgp.plots.convergence(history, ax=Figure().add_subplot()).lines
    }
    assert list(drawn["failed"] - 1) == list(history.errors) and len(drawn["initial"]) == 6


def test_an_interrupted_search_goes_on_as_if_it_had_not_been():
    calls = []

    def impatient(run):
        calls.append(run)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return bowl(run)

    first = search(impatient)
    assert first.stopped == "interrupted" and len(first.y) == 8
    np.testing.assert_array_equal(search(bowl, 11, first).y, search(bowl, 11).y)


def test_a_callback_may_stop_the_search_and_cannot_lose_it():
    assert len(search(bowl, callback=lambda history: history.best_y < 0.5).y) == 3
    broken = search(bowl, callback=lambda history: 1 / (len(history.y) - 4))
    assert len(broken.y) == 4 and "ZeroDivisionError" in broken.stopped


def test_a_simulator_that_always_fails_costs_only_the_initial_runs():
    history = search(lambda run: [1.0, 2.0])
    assert len(history.y) == 6 and "one number for one run" in str(history)
    with pytest.raises(fgp.InputError, match="no run has succeeded"):
        _ = history.best_run


def test_too_few_runs_for_a_model_are_filled_up_first():
    history = search(bowl, budget=5, initial=FIRST[:1])
    assert len(np.unique(history.runs.matrix, axis=0)) == 5 and history.stopped is None


def test_bad_arguments_are_refused_before_any_run():
    with pytest.raises(fgp.InputError, match="must include the 6 initial"):
        search(bowl, budget=5)
    with pytest.raises(fgp.InputError, match="simulator must be a function"):
        search("solver.exe")
