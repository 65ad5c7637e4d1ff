"""Errors on mixed inputs and on fields: `python -m experiments.kinds.table [method ...]`.

Every method gets the same design and is scored on 500 random runs, by the RMSE over the outputs'
standard deviation. The rivals get a log scalar's logarithm. Each finished method is stored.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fgp_jax as fgp
from experiments.kinds.problems import FIELDS, MIXED, Problem

RESULTS = Path(__file__).parent.parent / "results" / "kinds.json"
SEEDS = 5

# From a key, the runs, their outputs and the test runs to predictions.
Method = Callable[[jax.Array, fgp.Runs, np.ndarray, fgp.Runs], Any]


def columns(runs: fgp.Runs, one_hot: bool = True) -> fgp.Runs:
    """The runs as plain scalars: one for each coefficient, and for each level of a category."""
    blocks = []
    for name, each in runs.space.inputs.items():
        is_choice = one_hot and isinstance(each, fgp.Category)
        own = runs.unit[:, runs.space.columns(name)]
        blocks.append(np.eye(len(each.levels))[runs[name].astype(int)] if is_choice else own)
    matrix = np.concatenate(blocks, axis=1)
    return fgp.Runs.from_matrix(
        fgp.Space({f"x{i}": (0, 1) for i in range(matrix.shape[1])}), matrix
    )


def ours(spec: fgp.ModelSpec | None = None, coded: Callable = lambda runs: runs) -> Method:
    def predictions(key: jax.Array, runs: fgp.Runs, y: np.ndarray, test: fgp.Runs) -> Any:
        return fgp.predict(fgp.fit(key, coded(runs), y, spec), coded(test)).mean

    return predictions


def smt(kernel: str) -> Method:
    """SMT's mixed-integer kriging with one of its kernels for categories, and three starts."""

    def predictions(key: jax.Array, runs: fgp.Runs, y: np.ndarray, test: fgp.Runs) -> Any:
        from smt import design_space as kinds
        from smt.applications.mixed_integer import MixedIntegerKrigingModel
        from smt.surrogate_models import KRG, MixIntKernelType

        variables, whole = [], []
        for each in runs.space.inputs.values():
            if isinstance(each, fgp.Category):
                variables.append(kinds.CategoricalVariable(list(each.levels)))
            elif each.integer:
                variables.append(kinds.IntegerVariable(*map(int, each.bounds)))
            else:
                variables.append(kinds.FloatVariable(0, 1))
            whole.append(not isinstance(variables[-1], kinds.FloatVariable))
        options = {"categorical_kernel": MixIntKernelType[kernel], "hyper_opt": "Cobyla"}
        space = kinds.DesignSpace(variables)
        model = MixedIntegerKrigingModel(
            surrogate=KRG(design_space=space, n_start=3, print_global=False, **options)
        )
        model.set_training_values(np.where(whole, runs.matrix, runs.unit), y)
        model.train()
        return model.predict_values(np.where(whole, test.matrix, test.unit))[:, 0]

    return predictions


METHODS = {
    "default": (MIXED | FIELDS, ours()),
    "one-hot": (MIXED, ours(coded=columns)),
    "smt-gower": (MIXED, smt("GOWER")),
    "smt-relaxed": (MIXED, smt("CONT_RELAX")),
    "smt-hypersphere": (MIXED, smt("HOMO_HSPHERE")),
    "kriging-on-coefficients": (FIELDS, ours(fgp.paper_model(), columns)),
    "quick-on-coefficients": (FIELDS, ours(fgp.auto_model(quick=True), columns)),
}


def error(problem: Problem, method: Method, seed: int) -> float:
    key = jax.random.key(seed)
    runs = fgp.design(key, problem.space, problem.runs)
    test = fgp.random_runs(jax.random.key(1000 + seed), problem.space, 500)
    with warnings.catch_warnings(action="ignore"):
        predicted = np.asarray(method(key, runs, np.asarray(problem.simulator(runs)), test))
    truth = np.asarray(problem.simulator(test))
    return float(np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(METHODS)}; all by default")
    fgp.setup()
    for label in parser.parse_args().methods or METHODS:
        problems, method = METHODS[label]
        for name, problem in problems.items():
            errors = [round(error(problem, method, seed), 6) for seed in range(SEEDS)]
            results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
            results.setdefault(name, {})[label] = errors
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(f"{name:8} {label:24} median {np.median(errors):.4f} of {errors}", flush=True)


if __name__ == "__main__":
    main()
