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
from fgp_jax.report.number import number_section


def write_report(
    model: Surrogate,
    path: str | os.PathLike[str],
    *,
    title: str = "Model report",
    progress: bool = True,
) -> None:
    """Write one HTML page, which needs no network, on how far to trust a model and what it shows.

    For up to 500 runs, or few distinct curves, the model is fitted again ten times or more, to
    score it on runs that it never saw.

    Args:
        model: any fitted model, or a posterior. Its `labels` name the output and the runs.
        path: the page to write.
        title: its heading.
        progress: whether to show a bar on a terminal or in a notebook.
    """
    for each in checked_model(model).outputs.values():
        if (status := getattr(each, "status", None)) and not number_model(each).status.ok:
            raise InputError(f"cannot report on this model: it {status}")
    with atomic_path(path) as temporary:
        temporary.write_text(_page(model, title, progress), "utf-8", "backslashreplace")


def _page(model: Any, title: str, progress: bool) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fgp_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    sections = {}
    for name, each in model.outputs.items():
        name = None if each is model else name
        if each._curves is not None:
            with progress_bar("Drawing" if progress else None):
                section = curve_section(each)  # type: ignore[arg-type]
        else:
            section = number_section(each, progress)
        sections[name] = section | {
            "html": environment.get_template(section["template"]).render(section)
        }
    template = environment.get_template("page.html")
    return template.render(title=title, sections=sections, version=version("fgp_jax"))
