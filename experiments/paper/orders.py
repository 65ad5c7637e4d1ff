"""Table 1 and figure 10: example 2 from 20 runs, for each order of B-spline."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

import fgp_jax as fgp
from experiments.paper.protocol import MAX_RANGE, WEIGHTINGS, Size, keys_of
from fgp_jax.simulators import example2, example2_space

RUNS, TEST_RUNS = 20, 600


class TestSets(NamedTuple):
    """One independent set for each order, joined so that a model predicts all in one call."""

    runs: fgp.Runs
    y: Float[np.ndarray, "orders runs"]


def draw_test_sets(key: PRNGKeyArray, orders: tuple[int, ...]) -> TestSets:
    spaces = {m: example2_space(order=m) for m in orders}
    sets = [fgp.random_runs(jax.random.fold_in(key, m), s, TEST_RUNS) for m, s in spaces.items()]
    common = common_curve([space.curve("f1") for space in spaces.values()])
    joined = functools.reduce(fgp.Runs.append, (rewritten(runs, common) for runs in sets))
    return TestSets(joined, np.stack([example2(runs) for runs in sets]))


def common_curve(curves: Sequence[fgp.Curve]) -> fgp.Curve:
    """The least basis that holds every spline of `curves`: each repeat of a knot adds a kink."""
    order, repeats = max(curve.order for curve in curves), Counter[float]()
    for curve in curves:
        repeats |= Counter({round(knot, 14): order - curve.order + 1 for knot in curve.basis.knots})
    return fgp.Curve(order + repeats.total(), order, knots=sorted(repeats.elements()))


def rewritten(runs: fgp.Runs, common: fgp.Curve) -> fgp.Runs:
    """The same curves in the basis of `common`."""
    # As many points in each span as its polynomials have coefficients.
    breaks = np.unique(common.basis.knot_vector)
    nodes = (np.polynomial.legendre.leggauss(common.order)[0] + 1) / 2
    t = (breaks[:-1, None] + np.diff(breaks)[:, None] * nodes).ravel()
    names = runs.space.curves
    values = {name: runs[name] for name in runs.space.scalars}
    values |= {name: runs.curve(name, t) for name in names}
    space = fgp.Space(runs.space.scalars, dict.fromkeys(names, common))
    return fgp.Runs.from_samples(space, values, dict.fromkeys(names, t))


def replicate(
    key: PRNGKeyArray, order: int, tests: TestSets, weightings: Mapping[str, bool]
) -> dict[str, Any]:
    """A new design, and for each weighting a model with its RMSE on every test set."""
    design_key, fit_key = jax.random.split(jax.random.fold_in(key, order))
    runs = fgp.design(design_key, example2_space(order=order), RUNS)
    results = {}
    for name, weighted in weightings.items():
        spec = fgp.paper_model(weighted=weighted, max_range=MAX_RANGE)
        model = fgp.fit(fit_key, runs, example2(runs), spec)
        errors = fgp.predict(model, tests.runs).mean.reshape(tests.y.shape) - tests.y
        results[name] = {
            "rmse": jnp.sqrt(jnp.mean(errors**2, axis=1)),
            "range": jnp.stack(list(fgp.importance(model, method="range").values())),
        }
    return results


def compute(size: Size, weightings: Mapping[str, bool] = WEIGHTINGS) -> dict[str, Any]:
    """Each array's first axis is the model's order, and its second the replicate."""
    keys, test_key = keys_of(10, size)
    tests = draw_test_sets(test_key, size.orders)

    def one_order(order: int) -> dict[str, Any]:
        return fgp.study(lambda key: replicate(key, order, tests, weightings), keys, progress=False)

    # Tracing and most of compiling use one core, so two orders are kept under way.
    with ThreadPoolExecutor(2) as threads:
        studies = list(threads.map(one_order, size.orders))
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *studies)
    return results | {"orders": size.orders, "sd": tests.y.std(axis=1)}
