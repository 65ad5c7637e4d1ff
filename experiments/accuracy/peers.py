"""Make the peers' stored scores again: `python -m experiments.accuracy.peers [FOLDER]`.

Without a folder it fits libKriging, and prints its scores beside those in `peers.csv`. With one, it
writes each data set there as `CASE-N-train.csv` and `CASE-N-test.csv`, for a peer in any language,
and scores the predictions that it finds as `CASE-N-PEER.txt`, one for each test run.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.accuracy import cases, dynamics

SETS = {name: (case, cases.REPLICATES) for name, case in cases.CASES.items()}
SETS |= {name: (case, 5) for name, case in dynamics.CASES.items()}


def coefficients(runs: cases.Runs) -> np.ndarray:
    return np.c_[runs.x, runs.coefficients.reshape(len(runs.y), -1)]


def table(runs: cases.Runs) -> pd.DataFrame:
    """The scalars, each curve as coefficients and on 51 points, and the output."""
    columns = {f"x{i}": x for i, x in enumerate(runs.x.T)}
    for i in range(runs.coefficients.shape[1]):
        columns |= {f"f{i}[{k}]": each for k, each in enumerate(runs.coefficients[:, i].T)}
        columns |= {f"f{i}@{cases.T[k]:g}": runs.samples[:, i, k] for k in range(0, 201, 4)}
    return pd.DataFrame(columns | {"y": runs.y})


def through_files(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, (case, count) in SETS.items():
        scores: dict[str, list[float]] = {}
        for replicate in range(count):
            (train, test), stem = cases.draw(case, replicate), f"{name}-{replicate}-"
            table(train).to_csv(folder / f"{stem}train.csv", index=False)
            table(test).drop(columns="y").to_csv(folder / f"{stem}test.csv", index=False)
            for path in folder.glob(f"{stem}*.txt"):
                found = cases.score(np.loadtxt(path), test)
                scores.setdefault(path.stem.removeprefix(stem), []).append(found)
        for peer, found in scores.items():
            print(f"{name},{peer},{np.median(found):.3g} from {len(found)} of {count} data sets")


def libkriging() -> None:
    import pylibkriging

    def score(train: cases.Runs, test: cases.Runs) -> float:
        model = pylibkriging.Kriging(train.y, coefficients(train), "matern5_2")
        return cases.score(model.predict(coefficients(test), False, False, False)[0].ravel(), test)

    stored = pd.read_csv(Path(__file__).with_name("peers.csv")).set_index(["case", "peer"]).score
    for name, case in cases.CASES.items():
        found = np.median([score(*cases.draw(case, i)) for i in range(cases.REPLICATES)])
        print(f"{name}: {found:.3g}, stored {stored[name, 'libKriging']:.3g}")


if __name__ == "__main__":
    through_files(Path(sys.argv[1])) if sys.argv[1:] else libkriging()
