"""How a model takes more runs than an exact Gaussian process can afford."""

import dataclasses

from fgp_jax.errors import InputError, whole_number


@dataclasses.dataclass(frozen=True)
class Approximation:
    """The settings of a fit to very many runs: `ModelSpec(approximation=...)`.

    The parameters come from an exact pilot fit to a random sample. One pass then takes all runs
    into a process on a few thousand of them, the inducing runs.

    Attributes:
        beyond: up to so many runs the fit is exact. It can be at most 10,000.
        pilot_runs: the size of the sample.
        inducing_runs: how many there are. By default 2,000 to 4,000: fewer as the runs get more,
            since the pass takes a time of runs × inducing runs².
        network: whether a small neural network is tried as the mean, and kept if runs that it has
            not seen show a gain.
        hidden: the widths of that network's hidden layers.
        epochs: how often it sees each run, within 8,000 to 100,000 steps of 256 runs.
    """

    beyond: int = 10_000
    pilot_runs: int = 1000
    inducing_runs: int | None = None
    network: bool = False
    hidden: tuple[int, ...] = (96, 96, 96)
    epochs: int = 60

    def __post_init__(self) -> None:
        widths = tuple(whole_number("a hidden layer's width", each, 1) for each in self.hidden)
        object.__setattr__(self, "hidden", widths)
        whole_number("epochs", self.epochs, 1)
        pilot = whole_number("pilot_runs", self.pilot_runs, 20)
        if not 2 * pilot <= whole_number("beyond", self.beyond, 1) <= 10_000:
            raise InputError(
                f"beyond must be from twice pilot_runs ({2 * pilot}) to 10,000, got {self.beyond}"
            )
        if self.inducing_runs is not None and not (
            whole_number("inducing_runs", self.inducing_runs, 40) <= 10_000
        ):
            raise InputError(f"inducing_runs must be at most 10,000, got {self.inducing_runs}")
