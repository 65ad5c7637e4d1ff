"""Write the stored results into the tables of the docs, so that the two never differ."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from jaxtyping import Float

import fgp_jax as fgp
from experiments.paper import example2, springback
from experiments.paper.storage import RESULTS, load

DOCS = Path(__file__).parent.parent.parent / "docs"
INACTIVE = np.array([name in ("x3", "f3") for name in example2.SPACE.names])
PAPER_TABLE_1 = {1: 56.29, 2: 53.10, 3: 44.81, 4: 37.07, 5: 40.07}
PAPER_RMSE = {"weighted": 0.055, "unweighted": 0.081}
INDICES = {"literal": "1 − g(1; θ)", "range": "1 − g(h; θ)"}

Rows = list[Sequence[object]]


def estimate(values: Float[np.ndarray, "replicates"], digits: int = 3) -> str:
    """A mean and its standard error."""
    error = values.std(ddof=1) / len(values) ** 0.5
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def how_often(happened: np.ndarray) -> str:
    return f"{estimate(100.0 * happened, 0)}%"


def centre(model: dict[str, Any], name: str) -> Float[np.ndarray, "replicates"]:
    """The centre of mass of a cubic weight curve on [0, 1]."""
    weights = model["weights"][name]
    basis = fgp.Basis(weights.shape[1])
    return weights @ (basis.integrals * basis.centroids) / (weights @ basis.integrals)


def ranks_last(values: Float[np.ndarray, "replicates inputs"], among: slice) -> np.ndarray:
    """Whether each inactive input is below each active one. A tie, as at the cap, is not."""
    values, inactive = values[:, among], INACTIVE[among]
    return values[:, inactive].max(axis=1) < values[:, ~inactive].min(axis=1) * (1 - 1e-3)


def example_models(results: Path) -> Iterable[tuple[str, dict[str, Any]]]:
    first, second = load(results, "example1"), load(results, "example2")
    for cap in ("capped", "uncapped"):
        if cap in first:
            yield f"1, weighted, {cap}", first[cap]
    for cap in ("capped", "uncapped"):
        for name, model in second.get(cap, {}).items():
            yield f"2, {name}, {cap}", model


def bounds(results: Path) -> Rows:
    share = estimate(100 * load(results, "designs")["at_bounds"], 2)
    return [
        ["Design", "Coefficients within 1% of a bound"],
        ["unconstrained", f"{share}%"],
        ["hypercube of 15 levels", f"{2 / 15:.1%}, by construction"],
    ]


def importances(results: Path) -> Rows:
    rows: Rows = [["Example and model", *example2.SPACE.names]]
    models = ((label, model) for label, model in example_models(results) if "uncapped" not in label)
    return rows + [[label, *map(estimate, model["range"].T)] for label, model in models]


def rankings(results: Path) -> Rows:
    groups = {"x3 and f3 last": slice(6), "x3 last scalar": slice(3), "f3 last curve": slice(3, 6)}
    rows: Rows = [["Example and model", "Index", *groups]]
    for label, model in example_models(results):
        for method in INDICES if "weights" in model else ["literal"]:
            counts = (how_often(ranks_last(model[method], among)) for among in groups.values())
            rows.append([label, INDICES[method], *counts])
    return rows


def leanings(results: Path) -> Rows:
    # The centre of mass of the factor that multiplies the curve under its integral.
    truths = {"1": {"f1": 2 / 3, "f2": 1 / 2}, "2": {"f1": 1 / 3, "f2": 2 / 3}}
    rows: Rows = [["Example and model", "Curve", "True centre", "Fitted centre", "Right way"]]
    for label, model in example_models(results):
        for name, truth in truths[label[0]].items() if "weights" in model else ():
            fitted = centre(model, name)
            right = how_often((fitted > 0.5) == (truth > 0.5)) if truth != 0.5 else "flat"
            rows.append([label, name, f"{truth:.3f}", estimate(fitted), right])
    return rows


def accuracy(results: Path) -> Rows:
    stored = load(results, "example2")
    rows: Rows = [["Function", "Model", "Paper", "RMSE", "RMSE/sd", "1 − Q²", "Beats the other"]]
    for column, sd in enumerate(stored["sd"]):
        variant = example2.VARIANTS[column]
        for cap in (cap for cap in ("capped", "uncapped") if cap in stored):
            errors = {name: stored[cap][name]["rmse"][:, column] for name in PAPER_RMSE}
            for name, rmse in errors.items():
                printed = PAPER_RMSE[name] if (variant, cap) == ("paper", "capped") else ""
                scores = (estimate(rmse, 2), estimate(rmse / sd), estimate((rmse / sd) ** 2, 5))
                wins = how_often(rmse < np.maximum(*errors.values()))
                rows.append([variant, f"{name}, {cap}", printed, *scores, wins])
    return rows


def table_1(results: Path) -> Rows:
    stored = load(results, "orders")
    rows: Rows = [
        ["m", *(f"{order:g}" for order in stored["orders"])],
        ["paper", *(f"{PAPER_TABLE_1[order]:.2f}" for order in stored["orders"])],
    ]
    for name in ("unweighted", "weighted"):
        errors = stored[name]["rmse"]
        rows.append([f"{name}, all test sets", *(estimate(e.mean(axis=1), 1) for e in errors)])
        rows.append([f"{name}, own order", *(estimate(e[:, i], 1) for i, e in enumerate(errors))])
    return rows


def channel(results: Path) -> Rows:
    stored = load(results, "springback")
    model, names = stored["capped"], springback.SPACE.names
    centres = [centre(model, name) for name in names]
    larger = how_often(model["range"][:, 0] > model["range"][:, 1])
    return [
        ["", *names],
        ["paper (LS-DYNA), 1 − g(1; θ)", 0.78, 0.28],
        *([f"ours, {label}", *map(estimate, model[m].T)] for m, label in INDICES.items()),
        ["ours, friction has the larger 1 − g(h; θ)", larger, ""],
        ["ours, centre of the weights (0 to 1)", *map(estimate, centres)],
        ["ours, weights lean to the end", *(how_often(c > 0.5) for c in centres)],
        ["ours, test RMSE/sd of the model", estimate(model["rmse"] / stored["sd"]), ""],
    ]


def refinement(results: Path) -> Rows:
    errors = load(results, "springback").get("refinement", ())
    return [
        ["`fibres` and `steps`", *springback.REFINEMENTS],
        ["largest difference, degrees", *(f"{error:.2f}" for error in errors)],
    ]


def sobol(results: Path) -> Rows:
    indices = load(results, "springback").get("sobol", ())
    return [["Coefficients", "first two", "middle two", "last two"]] + [
        [name, *(f"{mean:.3f} ± {error:.3f}" for mean, error in thirds)]
        for name, thirds in zip(springback.SPACE.names, indices, strict=False)
    ]


def markdown(rows: Rows) -> str:
    ruled = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in ruled)


PAGES: dict[str, list[Callable[[Path], Rows]]] = {
    "reproduction.md": [bounds, importances, rankings, leanings, accuracy, channel, table_1],
    "springback.md": [refinement, sobol],
}


@click.command(help=__doc__)
@click.option("--results", type=click.Path(exists=True, path_type=Path), default=RESULTS)
@click.option("--docs", type=click.Path(exists=True, path_type=Path), default=DOCS)
def main(results: Path, docs: Path) -> None:
    for page, tables in PAGES.items():
        text = (docs / page).read_text(encoding="utf-8")
        for table in tables:
            mark = f"<!-- table: {table.__name__} -->"
            filled = f"{mark}\n\n{markdown(table(results))}\n\n"
            text, found = re.subn(rf"{mark}\n+(\|.*\n)*\n*", filled, text)
            if not found:
                raise click.ClickException(f"{page} has no line {mark}")
        (docs / page).write_text(text.rstrip() + "\n", encoding="utf-8")
    click.echo("Table 1: average RMSE\n" + markdown(table_1(results)))


if __name__ == "__main__":
    main()
