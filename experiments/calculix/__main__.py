"""Fit, report and draw from the stored CalculiX runs; with --solve, make those runs first."""

import csv
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import numpy as np

import fgp_jax as fgp
from experiments.calculix.comparison import compare, draw

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
SPACE, DECK = HERE / "space.toml", HERE / "channel.inp"
STORED = HERE.parent / "results" / "calculix"
PICTURE = ROOT / "docs" / "images" / "calculix.png"


def command(*words: object) -> None:
    """Call fgp from the project's root, as a user would."""
    arguments = [str(word) for word in words]
    click.echo(shlex.join(["fgp", *arguments]))
    subprocess.run([sys.executable, "-m", "fgp_jax", *arguments], cwd=ROOT, check=True)


def solve(design: Path, name: str, jobs: int, options: str = "") -> None:
    """Run a design through ccx, resuming if it was begun, and store its result table."""
    solver = "python3 experiments/calculix/solver.py {input} " + options
    inputs = [design, "--space", SPACE, "--template", DECK, "--command", solver]
    limits = ["--jobs", jobs, "--timeout", 3600, "--retry-failed"]
    command("run", *inputs, *limits, "-o", design.with_name(name))
    STORED.mkdir(parents=True, exist_ok=True)
    shutil.copy(design.with_name(name), STORED / name)


def outputs(name: str) -> np.ndarray:
    with (STORED / name).open(newline="") as file:
        return np.array([row["angle"] for row in csv.DictReader(file)], float)


@click.command(help=__doc__)
@click.option("--solve", "afresh", is_flag=True, help="Design the 40 runs and solve them with ccx.")
@click.option("--refine", is_flag=True, help="Solve the two extreme runs on a mesh twice as fine.")
@click.option("--jobs", default=1, help="The solver processes at a time.")
@click.option("--work", type=click.Path(path_type=Path), default=ROOT / "build" / "calculix")
def main(afresh: bool, refine: bool, jobs: int, work: Path) -> None:
    fgp.setup()
    work = work.absolute()
    work.mkdir(parents=True, exist_ok=True)
    table, design = STORED / "results.csv", work / "design.csv"
    if afresh:
        if not design.exists():
            command("design", SPACE, "-n", 40, "-o", design)
        solve(design, table.name, jobs)
    data = fgp.read_table(table, output="angle", space=fgp.read_space(SPACE))
    assert isinstance(data.y, np.ndarray)
    extremes = [int(data.y.argmin()), int(data.y.argmax())]
    if refine or afresh:
        fgp.write_table(data.runs[extremes], work / "extremes.csv")
        solve(work / "extremes.csv", "refined.csv", jobs, "--refinement 2")
    command(
        "fit",
        table,
        "--output",
        "angle",
        "--space",
        SPACE,
        "--model",
        "quick",
        "-o",
        work / "model.fgp",
    )
    command("report", work / "model.fgp", "-o", work / "report.html")

    models, summary = compare(data.runs, data.y, fgp.load(work / "model.fgp"))
    summary["refinement"] = {
        "runs": [index + 1 for index in extremes],
        "coarse": data.y[extremes].tolist(),
        "fine": outputs("refined.csv").tolist(),
    }
    (STORED / "summary.json").write_text(text := json.dumps(summary, indent=1) + "\n")
    PICTURE.parent.mkdir(exist_ok=True)
    draw(models).savefig(PICTURE, dpi=130)
    click.echo(text)


if __name__ == "__main__":
    main()
