"""What commands show: results on standard output, and messages on standard error."""

import re
import sys

import click

# Control characters and changes of writing direction, with which a name could redraw the screen.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with each control character but the newline spelt as its escape."""
    return _UNPRINTABLE.sub(lambda found: ascii(found.group())[1:-1], text)


def say(message: object) -> None:
    """Print a message as it is, with no markup, on standard error."""
    click.echo(printable(str(message)), file=sys.stderr)


def show(result: object) -> None:
    """Print a command's result as it is, with no markup, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(printable(str(result)).encode(encoding, "backslashreplace").decode(encoding))
