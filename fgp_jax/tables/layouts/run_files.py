"""A file, or a few, for each run: which are whose, and the curves that they hold."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.tables.cells.axis import Piece, piece_samples, pieces_of
from fgp_jax.tables.cells.names import UNNAMED_CURVE, folded, natural_order
from fgp_jax.tables.cells.sheet import Sheet, id_columns, shown
from fgp_jax.tables.curves.samples import Samples
from fgp_jax.tables.notices import Notices, counted, listed, quoted

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".out", ".xlsx", ".prn", ".asc", ".xy"}
_SUFFIXES |= {".xvg", ".rpt", ".lvm", ".data"}
_ASIDE = (".", "~$", "readme", "license", "licence")

Words = tuple[str, ...]


class RunFiles(NamedTuple):
    """The files of each row of a table, by what tells a run's files apart, and the columns used."""

    files: list[dict[str, Path]]
    columns: list[int]


def _data_files(folder: Path, without: Collection[Path] = ()) -> list[Path]:
    """The files in and under a folder that may hold samples, in natural order."""
    others = {path.resolve() for path in without}
    found = []
    for place, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        found += [Path(place, name) for name in names if not name.lower().startswith(_ASIDE)]
    found = [path for path in found if path.is_file() and path.resolve() not in others]
    found = [path for path in found if path.suffix.lower() in _SUFFIXES] or found
    if not found:
        raise InputError(f"{folder}: the folder has no files of runs")
    return sorted(found, key=lambda path: natural_order(_stem(path, folder)))


def table_of_files(folder: Path, notices: Notices) -> tuple[Sheet, RunFiles]:
    """A folder that came with no table: each file, or each folder in it, is a run."""
    runs: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in _data_files(folder):
        run, _, part = _stem(path, folder).partition("/")
        if runs[run].setdefault(part, path) != path:
            raise InputError(f"{runs[run][part]} and {path} are one run; keep one of them")
    table = Sheet(str(folder), ["run"], [list(runs)], list(runs), notices=notices)
    return table, RunFiles(list(runs.values()), [0])


def file_columns(table: Sheet, taken: Collection[int]) -> list[int]:
    """The columns whose cells all look like the names of files."""
    return [
        column
        for column, cells in enumerate(table.columns)
        if column not in taken
        and isinstance(cells[0], str)
        and any(cells)
        and all(cell == "" or re.search(r"\w\.[A-Za-z]\w{0,4}$", str(cell)) for cell in cells)
    ]


def named_files(
    table: Sheet, folders: Sequence[Path], columns: Sequence[int], any_kind: bool = False
) -> RunFiles | None:
    """The files of data that columns name, relative to the first folder that has them."""
    found = RunFiles([{} for _ in table.rows], [])
    for column in columns:
        cells = enumerate(table.columns[column])
        names = {row: shown(cell).replace("\\", "/") for row, cell in cells if cell != ""}
        if not any_kind and any(Path(n).suffix.lower() not in _SUFFIXES for n in names.values()):
            continue
        for folder in folders:
            if any(os.path.isfile(folder / name) for name in names.values()):
                part = re.sub(r" ?\b(file ?name|file|path)\b ?", "", folded(table.names[column]))
                part = table.names[column] if found.columns and not part else part
                for row, name in names.items():
                    found.files[row][part] = folder / name
                found.columns.append(column)
                break
    return found if found.columns else None


def matched_files(table: Sheet, folder: Path, taken: set[int], index: Path | None) -> RunFiles:
    """The files of a folder whose names hold the runs' ids, as run10.csv holds 10 and not 1."""
    paths = _data_files(folder, [index] if index else [])
    by_name = {path.relative_to(folder).as_posix(): path for path in paths}
    if matched := matched_names(table, list(by_name), taken):
        column, names = matched
        used = {name for own in names for name in own.values()}
        if left := [name for name in by_name if name not in used]:
            table.notices.caution(
                f"Left out {counted(len(left), 'file')} of {folder} that no run of {table.source} "
                f"uses: {listed(left)}."
            )
        return RunFiles([{part: by_name[n] for part, n in own.items()} for own in names], [column])
    if labels := id_columns(table, taken):
        cause = f"no file in {folder} is named after a run, as {paths[0].name} is not"
        raise table.fault(f"{cause}; add a column of file names", column=labels[0])
    if len(paths) != len(table):
        raise table.fault(
            f"it has {counted(len(table), 'row')} and {folder} has {counted(len(paths), 'file')}; "
            "add a column 'run' with a different id for each run, or a column of file names"
        )
    table.notices.caution(
        f"{table.source} has no column of ids, so its rows took the files of {folder} in order: "
        f"{listed([path.name for path in paths])}."
    )
    return RunFiles([{"": path} for path in paths], [])


def matched_names(
    table: Sheet, names: list[str], taken: Collection[int]
) -> tuple[int, list[dict[str, str]]] | None:
    """The column of ids that `names` hold, and each row's names by what tells them apart."""
    words = {name: _words(name) for name in names}
    for column in id_columns(table, taken, any_name=True):
        ids = [_words(shown(cell)) for cell in table.columns[column]]
        digits = [tuple(filter(str.isdigit, each)) for each in ids]
        letters = {tuple(word for word in each if not word.isdigit()) for each in ids}
        for keys in (ids, digits) if len(letters) == 1 else (ids,):
            if len(set(keys) - {()}) == len(keys) and any(own := _by_run(table, keys, words)):
                return column, own
    return None


def _stem(path: Path, folder: Path) -> str:
    relative = path.relative_to(folder)
    is_suffix = not path.suffix[1:].isdigit()
    return (relative.with_suffix("") if is_suffix else relative).as_posix()


def _words(name: str) -> Words:
    """Letters and numbers, without what lies between them and without leading zeros."""
    name = re.sub(r"\.[a-z]{2,4}$", "", folded(name))
    name = re.sub(r"^(\d+)[.,]0+$", r"\1", name)
    found = re.findall(r"\d+|[^\W\d]+", name)
    decimals = set(re.findall(r"(?<=\d\.)0\d+", name))  # 1.05 is not 1.5
    return tuple(w if not w.isdigit() or w in decimals else w.lstrip("0") or "0" for w in found)


class _Match(NamedTuple):
    row: int
    before: Words
    after: Words


def _by_run(table: Sheet, ids: list[Words], names: dict[str, Words]) -> list[dict[str, str]]:
    """Each run's files. The names' common pattern decides whether run1_v2 is run 1 or run 2."""
    rows, lengths = {key: row for row, key in enumerate(ids)}, set(map(len, ids))
    options = {
        path: [
            _Match(rows[name[at : at + n]], name[:at], name[at + n :])
            for n in lengths
            for at in range(len(name) - n + 1)
            if name[at : at + n] in rows
        ]
        for path, name in names.items()
    }
    # How many different words follow each beginning: an id is where the names differ.
    branches: dict[Words, set[Words]] = defaultdict(set)
    for name in names.values():
        for at in range(len(name)):
            branches[name[:at]].add(name[at : at + 1])
    served: dict[object, set[int]] = defaultdict(set)
    for match in (match for own in options.values() for match in own):
        for pattern in (match[1:], ("before", match.before), ("after", match.after)):
            served[pattern].add(match.row)

    def merit(match: _Match) -> tuple[int, ...]:
        sides = len(served["before", match.before]), len(served["after", match.after])
        whole = len(served[match[1:]])
        return whole, max(sides), len(branches[match.before]), -len(match.before + match.after)

    chosen: list[dict[str, _Match]] = [{} for _ in ids]
    for path, own in options.items():
        best = max(map(merit, own), default=None)
        for match in (match for match in own if merit(match) == best):
            chosen[match.row][path] = match
    patterns = Counter((match.before, match.after) for own in chosen for match in own.values())
    usual = {p for p, count in patterns.items() if 2 * count > sum(map(bool, chosen))}
    found = [_parts(table, row, own, usual) for row, own in enumerate(chosen)]
    for file, count in Counter(name for own in found for name in own.values()).most_common(1):
        if count > 1:
            raise table.fault(f"{file} could belong to several runs; add a column of file names")
    return found


def _parts(
    table: Sheet, row: int, files: dict[str, _Match], usual: set[tuple[Words, Words]]
) -> dict[str, str]:
    """One run's files, by the words that set each apart from the run's others."""
    own = {path: match for path, match in files.items() if match[1:] in usual}
    if not own:
        starts = {before for before, _ in usual}
        own = {path: match for path, match in files.items() if not usual or match.before in starts}
    shared = set.intersection(*(set(a + b) for a, b in usual)) if usual else set()
    parts: dict[str, str] = {}
    for path, match in own.items():
        part = " ".join(w for w in match.before + match.after if w not in shared and len(usual) > 1)
        if parts.setdefault(part, path) != path:
            both = f"{quoted(parts[part])} and {quoted(path)}"
            raise table.fault(f"{both} are both this run's; add a column of file names", row)
    return parts


def pieces_by_curve(
    files: Sequence[dict[str, Sheet]], time: str | None
) -> dict[str, dict[int, Piece]]:
    """By curve, its piece of each run that has it. Columns are matched by name."""
    curves: dict[str, dict[int, Piece]] = {}
    spellings: dict[str, str] = {}
    for run, parts in enumerate(files):
        found = [(part, *each) for part, table in parts.items() for each in pieces_of(table, time)]
        names = [name for _, name, _ in found]
        for part, name, piece in found:
            if part and (len(parts) > 1) and (names.count(name) > 1 or _is_generic(name)):
                name = f"{part} {name.partition(' ')[2] if _is_generic(name) else name}".strip()
            if sum(folded(other) == folded(name) for other in names) < 2:  # else T and t are two
                name = spellings.setdefault(folded(name), name)
            if curves.setdefault(name, {}).setdefault(run, piece) is not piece:
                raise piece.table.fault(f"two columns are named {quoted(name)}; rename one")
    return curves


def distinct_values(piece: Piece) -> np.ndarray:
    """The different numbers in a column."""
    values = piece.table.parse(piece.column)[0]
    return np.unique(values[~np.isnan(values)])


def joined_samples(
    name: str, of_runs: Sequence[Piece | None], labels: Sequence[str], optional: bool
) -> Samples:
    """One curve of all runs, whose files must agree on its units."""
    pieces = [piece for piece in of_runs if piece is not None]
    found, origins = zip(*(piece_samples(name, piece) for piece in pieces), strict=True)
    axis = _agreed(name, "runs over", [origin.axis for origin in origins], pieces)
    axis_unit = _agreed(name, "has t in", [origin.axis_unit for origin in origins], pieces)
    each = iter(found)
    runs = [(np.empty(0), np.empty(0)) if piece is None else next(each) for piece in of_runs]
    origin = Origin(joined_unit(name, pieces), axis, axis_unit)
    return Samples.by_run(name, runs, labels, origin, optional)


def joined_unit(name: str, pieces: Sequence[Piece]) -> str:
    """The one unit that the files state for a column."""
    return _agreed(name, "is in", [piece.table.unit(piece.column) for piece in pieces], pieces)


def _agreed(name: str, verb: str, stated: list[str], pieces: Sequence[Piece]) -> str:
    sources = {own: piece.table.source for own, piece in zip(stated, pieces, strict=True) if own}
    if len(sources) > 1:
        (one, here), (other, there), *_ = sources.items()
        raise InputError(f"{quoted(name)} {verb} {one} in {here}, but {other} in {there}")
    return next(iter(sources), "")


def _is_generic(name: str) -> bool:
    return name.rstrip(" 0123456789") in (UNNAMED_CURVE, "value")
