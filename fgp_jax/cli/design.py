"""`fgp design`."""

from pathlib import Path
from typing import Any

import click

import fgp_jax as fgp
from fgp_jax.cli.options import (
    FILE,
    check_destination,
    samples_option,
    seed_option,
    table_out_option,
    write_runs,
)
from fgp_jax.cli.terminal import say
from fgp_jax.progress import progress_bar
from fgp_jax.tables.notices import counted

_NORMS = {"l2": "L2", "sobolev": "Sobolev", "smoothed": "Smoothed"}


@click.command()
@click.argument("space_file", metavar="SPACE.toml", type=FILE)
@click.option("-n", "--runs", "n", type=int, required=True, help="The number of runs.")
@click.option(
    "--criterion",
    metavar="NAME",
    default="phi_q",
    show_default=True,
    help="phi_q is the paper's; maximin seeks the largest smallest distance; maxpro also "
    "spreads every subset of the inputs.",
)
@click.option(
    "--norm",
    type=click.Choice(list(_NORMS)),
    default="l2",
    show_default=True,
    help="How curves differ: in their values; in their slopes and bends too; or once smoothed.",
)
@click.option("--effort", default=1.0, show_default=True, help="Scales the length of the search.")
@click.option(
    "--extend",
    metavar="EXISTING.csv",
    type=FILE,
    help="Keep away from the runs in this table. Only the new runs are written.",
)
@samples_option
@seed_option
@table_out_option
def design(
    space_file: Path,
    n: int,
    norm: str,
    extend: Path | None,
    samples: int | dict[str, int],
    seed: int,
    out: Path | None,
    **search: Any,
) -> None:
    """Choose runs that fill a space of scalars and curves."""
    import jax

    from fgp_jax.tables.writer import sampling_grids

    check_destination(out, space_file, extend)
    fgp.setup()
    space, key = fgp.read_space(space_file), jax.random.key(seed)
    grids = sampling_grids(space, samples, n)
    search["norm"] = getattr(fgp.parts, _NORMS[norm])()
    existing = fgp.read_table(extend, space=space) if extend else None
    with progress_bar(f"Designing {counted(n, 'run')}"):
        if existing:
            runs = fgp.extend_design(key, existing.runs, n, **search)
        else:
            runs = fgp.design(key, space, n, **search)
        jax.block_until_ready(runs)
    write_runs(runs, grids, out)
    for notice in existing.notices if existing else ():
        say(notice)
    if out:
        say(f"Wrote {counted(n, 'new run' if existing else 'run')} to {out}.")
