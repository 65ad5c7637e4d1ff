"""How near the printed error, leave-one-out and five refits come to the error on fresh test runs.

Give the number of systems, and the word "folds" to include the refits.
"""

import re
import sys

import jax
import numpy as np

import fgp_jax as fgp
from experiments.accuracy import systems
from experiments.accuracy.table import as_runs


def ratios(seed: int, with_folds: bool) -> list[float]:
    """Each estimate over the true error, which includes the noise of an observation."""
    (name, train, test), key = systems.draw(seed), jax.random.key(0)
    model = fgp.fit(key, as_runs(train), train.y)
    noise = float(name.partition("noise ")[2] or 0) * test.y.std()
    true = np.sqrt(np.mean((fgp.predict(model, as_runs(test)).mean - test.y) ** 2) + noise**2)
    held = [fgp.leave_one_out(model), *([fgp.cross_validate(key, model)] if with_folds else [])]
    printed = float(re.findall(r"about (\S+) \(RMSE\)", str(model))[0])
    return [printed / true, *(np.sqrt(np.mean((p.mean - train.y) ** 2)) / true for p in held)]


def main() -> None:
    fgp.setup()
    # These have two smooth curves, and so share their compiled code.
    seeds = [seed for seed in range(systems.UNTOUCHED + 1, 2000, 2) if seed % 7 != 6]
    logs = np.log([ratios(seed, "folds" in sys.argv) for seed in seeds[: int(sys.argv[1])]])
    for label, each in zip(("printed", "leave-one-out", "five folds"), logs.T, strict=False):
        print(
            f"{label}: {np.exp(each.mean()):.2f} times the true error, typically off by a factor "
            f"of {np.exp(np.sqrt(np.mean(each**2))):.2f}, "
            f"from {np.exp(each.min()):.2f} to {np.exp(each.max()):.2f}"
        )


if __name__ == "__main__":
    main()
