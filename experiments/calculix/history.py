"""Fit the punch force over the stroke, and test each route on runs that the fit did not see."""

import json
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import fgp_jax as fgp

SPACE = Path(__file__).with_name("space.toml")


def route_errors(runs: fgp.Runs, force: fgp.OutputCurve) -> dict[str, Any]:
    """Relative errors on the last quarter of the runs, for models of the others."""
    known, key = 3 * len(runs) // 4, jax.random.key(0)
    train, test = (runs[:known], force[:known]), force[known:]

    def tested(model: Any) -> dict[str, float]:
        found = fgp.predict(model, runs[known:])
        truth = np.array([np.interp(model.t, *test.of_run(run)) for run in range(len(test))])
        lower, upper = np.asarray(found.interval(0.9))
        # 1 is the error of the test runs' own mean curve.
        error = np.sqrt(np.mean((np.asarray(found.mean) - truth) ** 2) / truth.var(axis=0).mean())
        coverage = np.mean((lower <= truth) & (truth <= upper))
        return {"error": round(float(error), 3), "coverage": round(float(coverage), 3)}

    default = fgp.fit(key, *train)
    alone = {route: tested(fgp.fit(key, *train, routes=(route,))) for route in default.weights}
    return {
        "runs": {"training": known, "test": len(test)},
        "held_out": {name: round(float(e), 3) for name, e in default.held_out_errors.items()},
        "test": {"default": tested(default), **alone},
    }


@click.command(help=f"{__doc__} TABLE is what `fgp run` wrote.")
@click.argument("table", type=click.Path(exists=True, path_type=Path))
def main(table: Path) -> None:
    fgp.setup()
    data = fgp.read_table(table, output="punch", space=fgp.read_space(SPACE))
    assert isinstance(data.y, fgp.OutputCurve)
    click.echo(json.dumps(route_errors(data.runs, data.y), indent=1))


if __name__ == "__main__":
    main()
