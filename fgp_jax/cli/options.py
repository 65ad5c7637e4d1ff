"""Arguments and options that several commands share."""

import contextlib
import dataclasses
import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import click

import fgp_jax as fgp
from fgp_jax.cli.terminal import say
from fgp_jax.errors import InputError

Decorator = Callable[[Any], Any]

# Whoever opens the file says what is wrong with it, in the same words as the library.
FILE = click.Path(path_type=Path, readable=False)

seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=0,
    metavar="INTEGER",
    help="The random seed.  [default: 0]",
)
robust_option = click.option(
    "--robust/--no-robust",
    default=True,
    show_default=True,
    help="Guard the search against penalty values and heavy tails in the outputs.",
)
subject_to_option = click.option(
    "--subject-to",
    metavar="LIMIT",
    multiple=True,
    help="A limit on an output, a summary or a formula, as 'thinning <= 0.2'. May be repeated.",
)
known_option = click.option(
    "--known",
    metavar="INPUT=VALUE",
    multiple=True,
    help="An input that is given, as gap=1.5; the values allowed, as alloy=A,B; or a curve's "
    "coefficients. May be repeated.",
)
low_fidelity_option = click.option(
    "--low-fidelity",
    metavar="MODEL.fgp",
    help="A model of a coarser simulator to lean on, or a formula of the inputs.",
)
space_option = click.option(
    "--space", "space_file", type=FILE, help="Where to search.  [default: the model's]"
)
category_option = click.option(
    "--category",
    metavar="COLUMN",
    multiple=True,
    help="Without --space: a choice among levels, such as a material. May be repeated.",
)
table_out_option = click.option(
    "-o", "--out", type=FILE, help="The table to write.  [default: standard output]"
)


def together(*options: Decorator) -> Decorator:
    """One decorator that adds these options, in this order."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(options), command)


question_options = together(
    click.option("--maximize", is_flag=True, help="Seek the greatest output, not the least."),
    click.option(
        "--objective",
        metavar="OUTPUT",
        multiple=True,
        help="Among several outputs, the one to optimise. For a curve, 'max(force)', or min, "
        "first, last, end, mean or integral. Or a formula, as 'angle + 3 * gap'. Give two or "
        "three for their Pareto front. A minus sign before one turns its direction round.",
    ),
    subject_to_option,
)


def asked(maximize: bool, objective: Sequence[str], subject_to: Sequence[str]) -> dict[str, Any]:
    """What `question_options` ask, as arguments of `suggest`."""
    return {
        "objective": [name.removeprefix("-") for name in objective] or None,
        "maximize": [maximize != name.startswith("-") for name in objective] or maximize,
        "subject_to": subject_to,
    }


def known_values(known: Sequence[str], space: "fgp.Space") -> dict[str, Any]:
    """What `known_option` gives, as the argument `known`."""
    given: dict[str, Any] = {}
    for each in known:
        # A name may itself hold the sign.
        starts = [name for name in space.names if each.startswith(f"{name}=")]
        name = max(starts, key=len, default=each.partition("=")[0].strip())
        if "=" not in each or name in given:
            raise InputError(f"--known takes each input once, as in gap=1.5, got {tuple(known)}")
        text, declared = each[each.index("=", len(name)) + 1 :], space.scalars.get(name)
        values: list[Any] = [part.strip() for part in text.split(",")]
        if isinstance(declared, fgp.Category):
            values = [text] if text in declared.levels else values
        else:
            values = [number_of(repr(name), part) for part in values]
        given[name] = values if values[1:] or name in space.curves else values[0]
    return given


def number_of(what: str, text: str) -> float:
    """A number from the command line."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, got {text!r}") from None


def coarse_model(text: str | None) -> Any:
    """What `low_fidelity_option` gives, as the argument `low_fidelity`."""
    is_file = text is not None and (text.lower().endswith(".fgp") or os.path.isfile(text))  # noqa: PTH113
    return fgp.load(Path(str(text))) if is_file else text


def start() -> None:
    """Set JAX up for a command that uses each of its compiled functions only a few times."""
    from fgp_jax.programs import briefly

    fgp.setup()
    click.get_current_context().with_resource(briefly())


def open_model(path: Path) -> Any:
    """Start, and load a model."""
    start()
    return fgp.load(path)


def read_runs(table: Path, space: "fgp.Space", out: Path | None, **reading: Any) -> "fgp.Dataset":
    """A table of runs for a model, with its notices said."""
    data = fgp.read_table(table, space=space, **reading)
    check_destination(out, *data.files)
    for notice in data.notices:
        say(notice)
    return data


# Those of `read_table` that say where a table's parts are and how it was saved.
reading_options = together(
    click.option(
        "--curves", type=FILE, help="A folder with a file for each run, or a long table of curves."
    ),
    click.option("--time", metavar="COLUMN", help="The curves' column of t, if it cannot be told."),
    click.option(
        "--lengths",
        type=click.Choice(["rescale", "hold"]),
        help="If runs differ in length: rescale time, with the duration as a scalar, or hold "
        "each curve's last value. A model remembers this.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--encoding", metavar="NAME", help="Such as cp1251, if it cannot be told."),
    click.option(
        "--decimal", type=click.Choice(".,"), help="The decimal mark, if it cannot be told."
    ),
)
model_options = together(
    click.option(
        "--model",
        "kind",
        type=click.Choice(["auto", "quick", "paper"]),
        default="auto",
        show_default=True,
        help="The automatic model, its quick form without time and scale, or the paper's.",
    ),
    click.option(
        "--kernel",
        type=click.Choice(["matern52", "matern32", "gaussian"]),
        help="The kernel of the paper's model.  [default: matern52]",
    ),
    click.option("--weighted", is_flag=True, help="Give the paper's model its weights over t."),
    click.option(
        "--nugget",
        metavar="estimate|none|SHARE",
        help="The noise variance, as a share of the process variance. With none the model passes "
        "through every run.  [default: estimate; none for the paper's model]",
    ),
)


def chosen_spec(
    kind: str, kernel: str | None, weighted: bool, nugget: str | None
) -> "fgp.ModelSpec | None":
    """The model that `model_options` ask for; None for the command's default."""
    share = None if nugget is None else _nugget(nugget)
    if kind == "paper":
        return fgp.paper_model(kernel or "matern52", weighted, nugget=share)
    if kernel or weighted:
        raise InputError(
            "--kernel and --weighted need --model paper; the automatic model has its own"
        )
    if kind == "auto" and (nugget is None or share == "estimate"):
        return None
    spec = fgp.auto_model(quick=kind == "quick")
    return spec if nugget is None else dataclasses.replace(spec, nugget=share)


scale_options = together(
    click.option(
        "--scale",
        type=click.Choice(["learn", "linear", "log"]),
        help="The scale on which the output is modelled.  [default: learn, for --model auto]",
    ),
    *(
        click.option(
            f"--{name}",
            metavar="VALUE|detect|none",
            help=f"The {end} possible output.  [default: detect, for --model auto]",
        )
        for name, end in (("floor", "least"), ("ceiling", "greatest"))
    ),
)


def with_scale(
    spec: "fgp.ModelSpec | None", scale: str | None, **limits: str | None
) -> "fgp.ModelSpec | None":
    """`spec` with what `scale_options` ask for."""
    changes: dict[str, Any] = {k: _limit(k, text) for k, text in limits.items() if text is not None}
    if scale is not None:
        changes["power"] = {"learn": "estimate", "linear": 1.0, "log": 0.0}[scale]
    if not changes:
        return spec
    spec, plain = spec or fgp.auto_model(), fgp.parts.OutputScale(1.0, None, None)
    output = dataclasses.replace(spec.output or plain, **changes)
    return dataclasses.replace(spec, output=None if output == plain else output)


def _limit(name: str, text: str) -> float | str | None:
    if text.lower() in ("detect", "none"):
        return "detect" if text.lower() == "detect" else None
    with contextlib.suppress(ValueError):
        return float(text)
    raise InputError(f"--{name} must be a number, detect or none, got {text!r}")


def _nugget(text: str) -> float | Literal["estimate"] | None:
    if text.lower() in ("estimate", "none"):
        return "estimate" if text.lower() == "estimate" else None
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) or None
    raise InputError(f"--nugget must be estimate, none or a number of at least 0, got {text!r}")


def counts_by_name(ctx: click.Context, option: click.Parameter, given: Sequence[str]) -> Any:
    """A callback that turns each NAME=COUNT into an entry of a dict."""
    counts: dict[str, Any] = {}
    for each in given:
        name, _, count = each.rpartition("=")
        if name and option.name == "sizes" and re.fullmatch("[0-9]{1,4}(x[0-9]{1,4}){1,2}", count):
            counts[name] = tuple(map(int, count.split("x")))
            continue
        if not name or not re.fullmatch("[0-9]{1,9}", count):
            raise click.BadParameter(f"expected a name and a number, as in force=12, got {each!r}")
        counts[name] = int(count)
    return counts


def _sampling(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if len(given) == 1 and re.fullmatch("[0-9]{1,9}", given[0]):
        return int(given[0])
    return counts_by_name(ctx, option, given)


samples_option = click.option(
    "--samples",
    metavar="[CURVE=]POINTS",
    multiple=True,
    callback=_sampling,
    help="Write curves as evenly spaced samples, not coefficients.",
)


def write_runs(runs: "fgp.Runs", grids: dict[str, Any], out: Path | None) -> None:
    """Write a table of runs, with the curves that have a grid as samples."""
    from fgp_jax.tables.writer import columns_of, write_columns

    write_columns(columns_of(runs, grids), out)
    for name, grid in grids.items():
        curve = runs.space.curves[name]
        size, t = (max(curve.size), grid[0]) if isinstance(curve, fgp.Field) else (curve.size, grid)
        if len(t) < size:
            say(f"Warning: {len(t)} samples cannot show all {size} basis functions of '{name}'.")
    if out and any(name not in grids for name in runs.space.curves) and runs.space.origins:
        say("Curves are written as spline coefficients; --samples 50 gives their values instead.")


def check_destination(out: Path | None, *sources: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that the command reads."""
    if out is None:
        return
    if out.is_dir():
        raise InputError(f"{out} is a folder; give the name of a file")
    if not out.parent.is_dir():
        raise InputError(f"{out}: its folder does not exist")
    if not os.access(out if out.exists() else out.parent, os.W_OK):
        raise InputError(f"{out}: no permission to write it")
    if out.is_file() and any(s and s.exists() and out.samefile(s) for s in sources):
        raise InputError(f"{out} is read by this command and would be lost; write to another file")


def save_plot(path: Path, plot: Callable[..., Any], *arguments: Any) -> None:
    """Write a plot that makes its own figure, in the format of the file's ending."""
    import matplotlib

    from fgp_jax.atomic import atomic_path

    matplotlib.use("agg")
    figure, ending = plot(*arguments).figure, path.suffix.removeprefix(".").lower()
    if ending not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} must end in a picture's format, such as .png, .svg or .pdf")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=ending, dpi=150)
