"""What a reader chose, assumed or left out, in sentences for its user."""

from collections.abc import Iterable, Sequence

from fgp_jax.errors import warn


class TableWarning(UserWarning):
    """Part of a table was left out, or was read by a guess that its user should check.

    The same sentences are in `Dataset.notices`. Once they are checked, silence them with
    `warnings.simplefilter("ignore", fgp.TableWarning)`.
    """


class Notices:
    """Sentences in the order given. Those added by `caution` also become warnings.

    Args:
        has_options: whether the user can steer this reading by options such as --time. They
            cannot where a solver's result is read.
    """

    def __init__(self, has_options: bool = True) -> None:
        self._has_options = has_options
        self._by_topic: dict[str, tuple[str, bool]] = {}

    def tell(self, sentence: str) -> None:
        self._by_topic.setdefault(sentence, (sentence, False))

    def caution(self, sentence: str, topic: str | None = None) -> None:
        """Add a sentence, unless there is one on its `topic` already."""
        self._by_topic.setdefault(topic or sentence, (sentence, True))

    def advice(self, words: str) -> str:
        """The part of a message that names an option, for a user who has that option."""
        return words if self._has_options else ""

    @property
    def sentences(self) -> tuple[str, ...]:
        return tuple(sentence for sentence, _ in self._by_topic.values())

    def warn(self) -> None:
        """Raise the cautions as warnings, at the caller of the public function."""
        for sentence, urgent in self._by_topic.values():
            if urgent:
                warn(sentence, TableWarning)


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(cell: object) -> str:
    """A cell or a name for a message: as typed, but cut short if it is long."""
    text = f"{cell:g}" if isinstance(cell, float) else str(cell)
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def all_quoted(cells: Iterable[object], most: int = 6) -> str:
    """The first few cells or names, each in quotes."""
    return listed(list(map(quoted, cells)), most)
