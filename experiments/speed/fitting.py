"""Fitting speed beside libKriging, scikit-learn and LAPACK, in one run.

Name sections (fits, study, gradient, automatic) to run only those.
"""

import functools
import multiprocessing
import sys
import warnings

import jax
import numpy as np
import pylibkriging
import scipy.linalg
import threadpoolctl

import fgp_jax as fgp
from experiments.accuracy.cases import CASES, draw
from experiments.accuracy.table import as_runs
from experiments.speed.timing import best_seconds, print_machine, seconds_in_turn

SPACE = fgp.Space({f"x{i}": (0, 1) for i in range(6)})
# libKriging caps each range at 10 times its input's span.
SPEC = fgp.paper_model("matern52", starts=1, max_range=10.0)


def problem(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Latin hypercube and an output with two kinks."""
    x = np.random.default_rng(seed).random((n, 6)).argsort(axis=0) / (n - 1)
    kinks = np.abs(x[:, 1] - 0.4) * (1 + x[:, 2]) + 0.5 * np.abs(x[:, 5] - 0.6) ** 1.5
    return x, np.sin(4 * x[:, 0]) + x[:, 3] * x[:, 4] + kinks


def libkriging(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The ranges that libKriging finds."""
    return pylibkriging.Kriging(y, x, "matern5_2", "constant", False, "BFGS", "LL").theta().ravel()


def ours(
    key: jax.Array, x: np.ndarray, y: np.ndarray, ranges: np.ndarray | None = None
) -> jax.Array:
    fixed = None if ranges is None else {"ranges": dict(zip(SPACE.names, ranges, strict=True))}
    return fgp.fit(key, fgp.Runs.from_matrix(SPACE, x), y, SPEC, fixed=fixed).log_likelihood


def compare(data: list, values: list, peer_ranges: list) -> str:
    """Both optima by one likelihood, since libKriging reports another where it has added jitter."""
    pairs = zip(data, peer_ranges, strict=True)
    lead = np.subtract(values, [ours(jax.random.key(0), *each, ranges) for each, ranges in pairs])
    return (
        f"our log-likelihood is higher by over 0.001 in {(lead > 1e-3).sum()} of {len(lead)}, "
        f"and lower in {(lead < -1e-3).sum()}"
    )


def fits() -> None:
    key = jax.random.key(0)
    for n, sets, rounds in ((40, 20, 9), (200, 5, 9), (1000, 2, 3)):
        data = [problem(n, seed) for seed in range(sets)]
        verdict = compare(data, [ours(key, *d) for d in data], [libkriging(*d) for d in data])
        times = seconds_in_turn(
            lambda data=data: [ours(key, *d).block_until_ready() for d in data],
            lambda data=data: [libkriging(*d) for d in data],
            rounds=rounds,
        )
        own, theirs = np.divide(times, sets)
        print(
            f"one fit of {n} runs: {1e3 * own:.1f} ms, libKriging {1e3 * theirs:.1f} ms: "
            f"{theirs / own:.2f} times faster; {verdict}"
        )


def study() -> None:
    data = [problem(40, seed) for seed in range(1000)]
    x, y = (jax.numpy.asarray(np.stack(part)) for part in zip(*data, strict=True))
    keys = jax.random.split(jax.random.key(0), len(data))

    def replicate(key: jax.Array) -> jax.Array:
        index = (jax.random.key_data(keys) == jax.random.key_data(key)[None]).all(axis=1).argmax()
        return ours(key, x[index], y[index])

    with multiprocessing.get_context("spawn").Pool(
        2, threadpoolctl.threadpool_limits, (1,)
    ) as pool:
        verdict = compare(data, fgp.study(replicate, keys), pool.starmap(libkriging, data))
        own, theirs = seconds_in_turn(
            lambda: fgp.study(replicate, keys), lambda: pool.starmap(libkriging, data), rounds=5
        )
    print(
        f"1,000 fits of 40 runs: {own:.2f} s, libKriging in two processes {theirs:.2f} s: "
        f"{theirs / own:.2f} times the throughput; {verdict}"
    )


def gradient() -> None:
    x, y = problem(2000, 0)
    fixed = {"ranges": dict.fromkeys(SPACE.names, 1.0)}
    both = jax.jit(jax.value_and_grad(fgp.objective, argnums=1))
    r = 5**0.5 * np.abs(x.T[:, :, None] - x.T[:, None])
    matrix = np.asfortranarray(np.prod((1 + r + r**2 / 3) * np.exp(-r), axis=0))
    lapack, libraries = scipy.linalg.lapack, threadpoolctl.ThreadpoolController()
    own_call = functools.partial(both, SPEC, fixed, fgp.Runs.from_matrix(SPACE, x), y)
    own_call()

    def on_both_cores() -> None:
        with libraries.limit(limits=2):
            lapack.dpotri(lapack.dpotrf(matrix)[0], overwrite_c=True)

    own, theirs = seconds_in_turn(own_call, on_both_cores, rounds=15)
    print(
        f"likelihood and gradient at 2,000 runs: {1e3 * own:.0f} ms, LAPACK's factor and inverse "
        f"{1e3 * theirs:.0f} ms: {own / theirs:.2f} times its cost"
    )


def automatic() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    own, theirs, quick = 0.0, 0.0, fgp.auto_model(quick=True)
    for replicate in range(5):
        train, _ = draw(CASES["branin"], replicate)
        runs = as_runs(train)
        kernel = kernels.ConstantKernel(1.0, (1e-3, 1e5)) * kernels.Matern(
            np.ones(runs.space.width), (1e-2, 1e3), nu=2.5
        )
        peer = GaussianProcessRegressor(
            kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0
        )
        own += (
            best_seconds(lambda r=runs, t=train: fgp.fit(jax.random.key(0), r, t.y, quick), 1) / 5
        )
        with warnings.catch_warnings(action="ignore"):
            theirs += best_seconds(lambda p=peer, r=runs, t=train: p.fit(r.matrix, t.y), 1) / 5
    print(
        f"quick automatic fit of 40 runs, 3 + 3 inputs: {1e3 * own:.0f} ms, scikit-learn "
        f"{1e3 * theirs:.0f} ms: {theirs / own:.2f} times faster"
    )


if __name__ == "__main__":
    fgp.setup()
    print_machine("jax", "pylibkriging", "scikit-learn", "scipy")
    sections = {section.__name__: section for section in (fits, study, gradient, automatic)}
    for name in sys.argv[1:] or sections:
        sections[name]()
