"""`fgp report`."""

from pathlib import Path

import click

import fgp_jax as fgp
from fgp_jax.cli.options import FILE, check_destination, open_model
from fgp_jax.cli.terminal import show


@click.command()
@click.argument("model_file", metavar="MODEL.fgp", type=FILE)
@click.option("-o", "--out", type=FILE, required=True, help="The HTML page to write.")
@click.option("--refit", is_flag=True, help="Always test the model by new fits, which is slower.")
def report(model_file: Path, out: Path, refit: bool) -> None:
    """Write a page on how far to trust a model, and what it shows."""
    check_destination(out, model_file)
    fgp.write_report(open_model(model_file), out, title=f"Report on {model_file.name}", refit=refit)
    show(f"Wrote the report to {out}.")
