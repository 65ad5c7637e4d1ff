"""The one small language of constraints, limits and objectives, and its parser.

A formula has numbers, names, + - * / ^, brackets, the usual functions, and summaries of curves such
as `max(force)`. It comes from users' files, so it is only ever parsed into a tree of known parts.
"""

import contextlib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fgp_jax.errors import InputError, unknown_name
from fgp_jax.tracing import array_module

LONGEST, _DEEPEST = 4000, 40
SUMMARIES = ("max", "min", "first", "last", "end", "mean", "integral")
# By their names here, and in NumPy.
_FUNCTIONS = {k: k for k in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh")}
_FUNCTIONS |= {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_OF_SEVERAL = {"max": "maximum", "min": "minimum"}
# For each, the signs s such that s × (left − right) must not be above 0.
_RELATIONS = dict.fromkeys(("<=", "≤", "<"), (1,)) | dict.fromkeys((">=", "≥", ">"), (-1,))
_EQUALITIES = dict.fromkeys(("==", "="), (1, -1))
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Node(NamedTuple):
    """A formula, or a part of one.

    Attributes:
        kind: "number", "name", "sum", "product", "negative", "inverse", "power", "function" or
            "summary".
        value: the number, or the name of the input, output, function or summary.
        parts: what it is made of.
        text: as it was written.
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()
    text: str = ""

    @property
    def leaves(self) -> list["Node"]:
        """Its names and its summaries, which the caller must give values."""
        if self.kind in ("name", "summary"):
            return [self]
        return [leaf for part in self.parts for leaf in part.leaves]

    @property
    def names(self) -> list[str]:
        """Each name in it, once."""
        own = [self.value] if self.kind == "name" else []
        return list(dict.fromkeys(own + [name for part in self.parts for name in part.names]))

    def evaluate(self, leaf: Callable[["Node"], Any]) -> Any:
        """Its value, in NumPy or JAX, given that of each of its `leaves`."""
        if self.kind in ("name", "summary"):
            return leaf(self)
        if self.kind == "number":
            return np.float64(self.value)
        first, *rest = values = [part.evaluate(leaf) for part in self.parts]
        xp = array_module(values)
        with np.errstate(all="ignore"):
            if self.kind == "function":
                function = getattr(xp, (_FUNCTIONS | _OF_SEVERAL)[self.value])
                for each in rest:
                    first = function(first, each)
                return first if rest else function(first)
            if self.kind == "power":
                is_whole = self.parts[1].kind == "number" and rest[0] % 1 == 0 and rest[0] < 100
                return first ** (int(rest[0]) if is_whole else rest[0])
            if self.kind in ("sum", "product"):
                return sum(rest, first) if self.kind == "sum" else math.prod(rest, start=first)
            return -first if self.kind == "negative" else 1 / first

    def linear(self, names: list[str], fixed: Mapping[str, float]) -> np.ndarray | None:
        """(a, c) such that it is a'x + c in these names, given the `fixed` ones; else None."""
        constant = np.eye(len(names) + 1)[-1]
        if set(self.names) <= fixed.keys() and all(e.kind == "name" for e in self.leaves):
            value = self.evaluate(lambda leaf: np.float64(fixed[leaf.value]))
            return np.where(constant, value, 0.0)
        if self.kind == "name" and self.value in names:
            return np.eye(len(names) + 1)[names.index(self.value)]
        rows: list[Any] = [part.linear(names, fixed) for part in self.parts]
        if self.kind not in ("sum", "negative", "product") or any(row is None for row in rows):
            return None
        if self.kind != "product":
            return np.sum(rows, axis=0) * (-1 if self.kind == "negative" else 1)
        *factors, last = sorted(rows, key=lambda row: row[:-1].any())
        is_linear = not any(row[:-1].any() for row in factors)
        return math.prod(row[-1] for row in factors) * last if is_linear else None


class Relation(NamedTuple):
    """`excess` ≤ 0, or = 0 if it `is_equality`."""

    excess: Node
    is_equality: bool


class Vocabulary(NamedTuple):
    """The names that a formula may use.

    Attributes:
        names: all of them. They may hold spaces, signs and brackets.
        curves: those that need a summary around them.
        what: what an error calls one.
    """

    names: Collection[str]
    curves: Collection[str] = ()
    what: str = "input"


def parse(text: str, vocabulary: Vocabulary) -> Node:
    """A formula with no relation in it."""
    parser = _Parser(text, vocabulary)
    found = parser.sum()
    parser.finish()
    return found


def parse_relations(text: str, vocabulary: Vocabulary) -> list[Relation]:
    """Each relation in a chain such as "1 <= a * b <= 2"."""
    parser, found = _Parser(text, vocabulary), []
    left = parser.sum()
    while sign := parser.take(*_RELATIONS, *_EQUALITIES):
        right = parser.sum()
        less, more = (right, left) if _RELATIONS.get(sign) == (-1,) else (left, right)
        found.append(Relation(difference(less, more), sign in _EQUALITIES))
        left = right
    parser.finish()
    if not found:
        raise InputError("it needs <=, >= or ==")
    return found


def difference(left: Node, right: Node) -> Node:
    """The formula of the one less the other."""
    return Node("sum", None, (left, Node("negative", None, (right,))))


def sides_of(text: str) -> tuple[list[str], list[int]]:
    """The texts around a chain of inequalities, and for each of those 1 if it rises, else -1.

    It needs no names, so it serves where the outputs are not known yet.
    """
    pieces = re.split(f"({'|'.join(_RELATIONS)})", text)
    return [each.strip() for each in pieces[::2]], [_RELATIONS[each][0] for each in pieces[1::2]]


def constant_of(text: str) -> float | None:
    """The value of a formula that has no names, or None if it is no such formula."""
    with contextlib.suppress(InputError):
        return float(parse(text, Vocabulary(())).evaluate(lambda leaf: math.nan))
    return None


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        if len(text) > LONGEST:
            raise InputError(f"a formula may have {LONGEST:,} characters, got {len(text):,}")
        # The longest name first, since one may begin another.
        known = "|".join(map(re.escape, sorted(vocabulary.names, key=len, reverse=True))) or "(?!)"
        calls = "|".join({*SUMMARIES, *_FUNCTIONS})
        pattern = (
            rf"(?P<name>(?:{known})(?!\w))|(?P<call>(?i:{calls})(?=\s*\())|(?P<number>{_NUMBER})"
            r"|(?P<word>\w+)|(?P<sign>\*\*|[<>=]=|\S)"
        )
        found = re.finditer(pattern, text)
        self.tokens = [_Token(str(m.lastgroup), m.group(), m.start()) for m in found]
        self.tokens.append(_Token("end", "", len(text.rstrip())))
        self.text, self.vocabulary, self.place = text, vocabulary, 0
        self.depth, self.curves_allowed = 0, False

    @property
    def next(self) -> _Token:
        return self.tokens[self.place]

    def fault(self, cause: object, token: _Token | None = None) -> InputError:
        start = (token or self.next).start
        around = f"{self.text[max(start - 20, 0) : start]}►{self.text[start : start + 20]}"
        return InputError(f"{cause}, at character {start + 1}: {around!r}")

    def take(self, *signs: str) -> str:
        if self.next.kind != "sign" or self.next.text not in signs:
            return ""
        self.place += 1
        return self.tokens[self.place - 1].text

    def finish(self, sign: str = "") -> None:
        if not (self.take(sign) if sign else self.next.kind == "end"):
            is_over = self.next.kind == "end"
            raise self.fault(f"{sign!r} is missing" if is_over else self.misplaced())

    def misplaced(self) -> str:
        token = self.next
        if token.kind == "sign" and token.text not in "**/+-−^(),<==>=≤≥":
            return f"cannot read {token.text!r}; use numbers, names, + - * / ^ and functions"
        return f"{token.text!r} cannot stand there"

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self.fault(f"a formula may be nested {_DEEPEST} deep at most")
        yield
        self.depth -= 1

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-", "−"):
            terms.append(
                self.product() if sign == "+" else Node("negative", None, (self.product(),))
            )
        return Node("sum", None, tuple(terms)) if terms[1:] else terms[0]

    def product(self) -> Node:
        factors = [self.signed()]
        while True:
            # A number may stand right before a name, as in "2a".
            is_joined = self.tokens[self.place - 1].kind == "number" and self.next.kind == "name"
            if not (sign := "*" if is_joined else self.take("*", "/")):
                return Node("product", None, tuple(factors)) if factors[1:] else factors[0]
            factors.append(
                self.signed() if sign == "*" else Node("inverse", None, (self.signed(),))
            )

    def signed(self) -> Node:
        with self.deeper():
            if sign := self.take("+", "-", "−"):
                return self.signed() if sign == "+" else Node("negative", None, (self.signed(),))
            base = self.atom()
            return Node("power", None, (base, self.signed())) if self.take("^", "**") else base

    def atom(self) -> Node:
        if self.take("("):
            inner = self.sum()
            self.finish(")")
            return inner
        token = self.next
        if token.kind in ("end", "sign"):
            is_odd = token.kind == "sign" and "cannot read" in self.misplaced()
            raise self.fault(self.misplaced() if is_odd else "a number or a name is missing")
        self.place += 1
        if token.kind == "number":
            if not math.isfinite(value := float(token.text)):
                raise self.fault("its numbers must be finite", token)
            return Node("number", value)
        if self.next.text == "(" and (token.kind != "name" or _is_function(token.text)):
            return self.call(token)
        name = token.text if token.kind == "name" else ""
        if not name and token.text == "pi":
            return Node("number", math.pi)
        if not name:
            raise self.fault(
                unknown_name(self.vocabulary.what, token.text, self.vocabulary.names), token
            )
        if name in self.vocabulary.curves and not self.curves_allowed:
            cure = f"name a number of it, such as 'max({name})', with one of {', '.join(SUMMARIES)}"
            raise self.fault(f"{name!r} is a curve; {cure}", token)
        return Node("name", name, (), token.text)

    def call(self, token: _Token) -> Node:
        if not _is_function(name := token.text.lower()):
            raise self.fault(
                unknown_name("function or summary", name, [*SUMMARIES, *_FUNCTIONS]), token
            )
        were_allowed, self.place = self.curves_allowed, self.place + 1
        self.curves_allowed |= name in SUMMARIES and not self.has_several()
        parts = [self.sum()]
        while self.take(","):
            parts.append(self.sum())
        self.curves_allowed, end = were_allowed, self.next.start + 1
        self.finish(")")
        if parts[1:] and name not in _OF_SEVERAL:
            raise self.fault(f"{name} takes one argument", token)
        if parts[1:] or name in _FUNCTIONS:
            return Node("function", name, tuple(parts))
        bare = [leaf.value for leaf in parts[0].leaves if leaf.kind == "name"]
        if not set(bare) & set(self.vocabulary.curves):
            own = f"{bare[0]!r} is a number, so name it by itself" if bare else "it has none"
            raise self.fault(f"{name} of one argument needs a curve, and {own}", token)
        return Node("summary", name, tuple(parts), self.text[token.start : end])

    def has_several(self) -> bool:
        """Whether the call that has just opened has a comma of its own."""
        depth = 0
        for token in self.tokens[self.place :]:
            depth += {"(": 1, ")": -1}.get(token.text, 0)
            if depth < 0 or (depth == 0 and token.text == ","):
                return depth == 0
        return False


def _is_function(word: str) -> bool:
    return word.lower() in SUMMARIES or word.lower() in _FUNCTIONS
