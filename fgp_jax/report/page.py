"""Putting the report together."""

import os
from importlib.metadata import version
from typing import Any

import jinja2

from fgp_jax.atomic import atomic_path
from fgp_jax.errors import InputError
from fgp_jax.models.number import number_model
from fgp_jax.models.surrogate import Surrogate, checked_model
from fgp_jax.progress import progress_bar
from fgp_jax.report.curves import curve_section
from fgp_jax.report.held_out import multi_fidelity_section, record_section
from fgp_jax.report.number import number_section

# The kinds of model that were judged on held-out runs when they were made.
_SECTIONS: dict[str, Any] = {
    "curves": curve_section,
    "summary": curve_section,
    "record": record_section,
    "multi-fidelity model": multi_fidelity_section,
}


def write_report(
    model: Surrogate,
    path: str | os.PathLike[str],
    *,
    title: str = "Model report",
    progress: bool = True,
    refit: bool = False,
) -> None:
    """Write one HTML page, which needs no network, on how far to trust a model and what it shows.

    The automatic model of a number can tell its own error on new runs. Any other of up to 500
    runs, and any with few or shared curves, is fitted again to score it on runs that it never saw.

    Args:
        model: any fitted model, or a posterior. Its `labels` name the output and the runs.
        path: the page to write.
        title: its heading.
        progress: whether to show what is going on, in a terminal or a notebook.
        refit: whether to score every model of a number by whole new fits, which takes about as
            long as five fits, and tests its intervals too.
    """
    for each in checked_model(model).outputs.values():
        if (status := getattr(each, "status", None)) and not number_model(each).status.ok:
            raise InputError(f"cannot report on this model: it {status}")
    label = "Writing the report" if progress else None
    with atomic_path(path) as temporary, progress_bar(label):
        temporary.write_text(_page(model, title, refit), "utf-8", "backslashreplace")


def _page(model: Any, title: str, refit: bool) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fgp_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    sections = {}
    for name, each in model.outputs.items():
        name = None if each is model else name
        if each.kind in _SECTIONS:
            section = _SECTIONS[each.kind](each)
        else:
            section = number_section(each, refit)
        sections[name] = section | {
            "html": environment.get_template(section["template"]).render(section),
            "input_count": len(each.space.names),
        }
    template = environment.get_template("page.html")
    return template.render(title=title, sections=sections, version=version("fgp_jax"))
