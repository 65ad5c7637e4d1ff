"""What a reader chose, assumed or left out, in sentences for its user."""

import warnings
from collections.abc import Sequence


class TableWarning(UserWarning):
    """Part of a table was left out, or was read by a guess that its user should check."""


class Notices:
    """Sentences in the order given. Those added by `caution` also become warnings."""

    def __init__(self) -> None:
        self._by_topic: dict[str, tuple[str, bool]] = {}

    def tell(self, sentence: str) -> None:
        self._by_topic.setdefault(sentence, (sentence, False))

    def caution(self, sentence: str, topic: str | None = None) -> None:
        """Add a sentence, unless there is one on its `topic` already."""
        self._by_topic.setdefault(topic or sentence, (sentence, True))

    @property
    def sentences(self) -> tuple[str, ...]:
        return tuple(sentence for sentence, _ in self._by_topic.values())

    def warn(self) -> None:
        """Raise the cautions as warnings, at the caller of the public function."""
        for sentence, urgent in self._by_topic.values():
            if urgent:
                warnings.warn(sentence, TableWarning, stacklevel=3)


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
