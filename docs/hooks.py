"""MkDocs hooks: the API reference from the public names, and pictures from outside docs/."""

import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import fgp_jax as fgp

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(ROOT.glob("paper_figures/*.png")):
        files.append(File.generated(config, f"paper_figures/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    markdown = re.sub(r"\]\(\.\./paper_figures/", "](paper_figures/", markdown)
    return markdown.replace("<!-- names -->", _reference())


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
