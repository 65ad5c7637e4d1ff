"""Coverage of 90% intervals and RMSE with 20 runs: maximum likelihood against the posterior."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np

import fgp_jax as fgp
from fgp_jax import simulators

RESULTS = Path(__file__).parents[1] / "results"
DESIGNS, RUNS, TEST_RUNS = 50, 20, 256
EXAMPLES = {
    "example 1": (simulators.example1_space(), simulators.example1),
    "example 2": (simulators.example2_space(), simulators.example2),
}


def scores(model: fgp.Model, new: fgp.Runs, truth: np.ndarray) -> list[float]:
    """The coverage, the RMSE and the mean width of the intervals."""
    prediction = jax.device_get(fgp.predict(model, new, quantiles=(0.05, 0.95)))
    lower, upper = prediction.quantiles
    covered = np.mean((lower <= truth) & (truth <= upper))
    return [covered, np.sqrt(np.mean((prediction.mean - truth) ** 2)), np.mean(upper - lower)]


def compare(example: str) -> list[dict]:
    """One row for each method. Each design has its own uniformly random test runs."""
    (space, simulate), spec = EXAMPLES[example], fgp.paper_model(weighted=True)
    results: dict[str, list] = {"maximum likelihood": [], "posterior": []}
    for key in jax.random.split(jax.random.key(0), DESIGNS):
        design_key, test_key, fit_key = jax.random.split(key, 3)
        runs, new = fgp.design(design_key, space, RUNS), fgp.random_runs(test_key, space, TEST_RUNS)
        y, truth = simulate(runs), np.asarray(simulate(new))
        # Short chains are enough for predictions, though not for the checks on each parameter.
        with warnings.catch_warnings(action="ignore", category=fgp.SamplingWarning):
            posterior = fgp.sample_posterior(
                fit_key, runs, y, spec, chains=2, warmup=150, draws=128
            )
        results["posterior"].append(scores(posterior, new, truth))
        results["maximum likelihood"].append(scores(fgp.fit(fit_key, runs, y, spec), new, truth))
    rows = []
    for method, values in results.items():
        row: dict = {"example": example, "method": method, "designs": DESIGNS}
        for name, column in zip(("coverage", "rmse", "width"), np.transpose(values), strict=True):
            row[name] = float(f"{column.mean():.4g}")
            row[f"{name}_standard_error"] = float(f"{column.std(ddof=1) / DESIGNS**0.5:.2g}")
        rows.append(row)
    return rows


if __name__ == "__main__":
    fgp.setup()
    text = json.dumps([row for example in EXAMPLES for row in compare(example)], indent=1)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "bayes_coverage.json").write_text(text + "\n")
    print(text)
