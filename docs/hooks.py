"""MkDocs hooks: the references of names and commands, and pictures from outside docs/."""

import inspect
import re
from pathlib import Path
from typing import Any

import click
from mkdocs.structure.files import File, Files

import fgp_jax as fgp
from fgp_jax.cli import main

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(ROOT.glob("paper_figures/*.png")):
        files.append(File.generated(config, f"paper_figures/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    markdown = re.sub(r"\]\(\.\./paper_figures/", "](paper_figures/", markdown)
    if "<!-- commands -->" in markdown:
        return markdown.replace("<!-- commands -->", _commands())
    return markdown.replace("<!-- names -->", _reference())


def _commands() -> str:
    parent, sections = click.Context(main, info_name="fgp", terminal_width=100), []
    for name in main.list_commands(parent):
        command: Any = main.get_command(parent, name)
        text = command.get_help(click.Context(command, parent, name))
        sections.append(f"## fgp {name}\n\n```text\n{text}\n```")
    return "\n\n".join(sections)


def _reference() -> str:
    sections: dict[str, list[Any]] = {"fgp": []}
    for name in sorted(fgp.__all__, key=str.lower):
        value = getattr(fgp, name)
        if inspect.ismodule(value):
            sections[f"fgp.{name}"] = [getattr(value, inner) for inner in value.__all__]
        else:
            sections["fgp"].append(value)
    lines, seen = [], []
    for title, values in sections.items():
        lines.append(f"## {title}")
        # Instances, such as the built-in routes, are described with their classes.
        values = [v for v in values if hasattr(v, "__name__")]
        lines += [f"::: {v.__module__}.{v.__name__}" for v in values if v not in seen]
        seen += values
    return "\n\n".join(lines)
