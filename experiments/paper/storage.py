"""Results as small JSON files of nested names and rounded arrays."""

import json
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parent.parent / "results" / "paper"
_DIGITS = 5


def store(folder: Path, name: str, results: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps(_rounded(results), separators=(",", ":"))
    (folder / f"{name}.json").write_text(text + "\n")


def load(folder: Path, name: str) -> dict[str, Any]:
    def arrays(named: dict[str, Any]) -> dict[str, Any]:
        return {key: np.array(v) if isinstance(v, list) else v for key, v in named.items()}

    return json.loads((folder / f"{name}.json").read_text(), object_hook=arrays)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(part) for name, part in value.items()}
    if np.ndim(value):
        return [_rounded(part) for part in np.asarray(value)]
    return float(f"{float(value):.{_DIGITS}g}")
