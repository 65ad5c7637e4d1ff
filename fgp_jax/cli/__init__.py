"""The `fgp` command.

A command's module imports only click and the standard library at its top, and reaches the rest
through `fgp_jax`'s lazy names or inside its function, so that `fgp --help` answers at once.
"""

import atexit
import errno
import functools
import gc
import importlib
import warnings
from typing import Any

import click

from fgp_jax.cli.terminal import printable, say
from fgp_jax.errors import ExtrapolationWarning, InputError, unknown_name
from fgp_jax.tables.notices import TableWarning

# Each is the click command `name` in the module `fgp_jax.cli.name`. Help lists them in this order.
COMMANDS: list[str] = [
    "demo",
    "design",
    "fit",
    "predict",
    "report",
    "suggest",
    "best",
    "match",
    "risk",
    "run",
    "optimize",
]
# Click keeps the last of a repeated option, and would drop the others in silence.
_ONCE = {
    "--output": "a solver names several outputs itself, and a match has one",
    "--curves": "put all the curves in one folder or one long table",
}


class _Commands(click.Group):
    """Loads a command when it is asked for, and turns its failures into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return getattr(importlib.import_module(f"{__name__}.{cmd_name}"), cmd_name)
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        raise click.UsageError(str(unknown_name("command", cmd_name, COMMANDS)))

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            parser = command.make_parser(click.Context(command, parent=ctx))
            given = [option.opts[-1] for option in parser.parse_args(list(rest))[2]]
            repeatable = {option.opts[-1] for option in command.params if option.multiple}
            for flag, reason in _ONCE.items():
                if given.count(flag) > 1 and flag not in repeatable:
                    raise click.UsageError(f"{flag} can be given only once: {reason}")
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", ExtrapolationWarning)
            warnings.simplefilter("ignore", TableWarning)  # commands print all of a table's notices
            try:
                return super().invoke(ctx)
            except click.exceptions.NoArgsIsHelpError:
                raise
            except click.UsageError as error:
                raise _failure(error.format_message(), exit_code=2) from None
            except (InputError, ModuleNotFoundError) as error:  # the second names an extra
                raise _failure(str(error)) from None
            except MemoryError:
                raise _failure("out of memory; use fewer runs or smaller bases") from None
            except OSError as error:
                if error.errno == errno.EPIPE:  # as in `fgp predict ... | head`: click ends quietly
                    raise
                place = f"{error.filename}: " if error.filename else ""
                raise _failure(f"{place}{error.strerror or error}") from None


def _failure(message: str, exit_code: int = 1) -> click.ClickException:
    failure = click.ClickException(printable(" ".join(message.splitlines())))
    failure.exit_code = exit_code  # type: ignore[misc]
    return failure


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say("Warning: " + " ".join(str(message).splitlines()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fgp_jax", message="fgp %(version)s")
def main() -> None:
    """Designs and surrogate models for simulators whose inputs are curves and scalars."""
    # Importing and tracing make millions of objects that stay, which the collector would visit
    # again and again, and once more at exit.
    click.get_current_context().call_on_close(
        functools.partial(gc.set_threshold, *gc.get_threshold())
    )
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
