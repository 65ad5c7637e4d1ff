"""The check that every simulator makes of its runs."""

from collections.abc import Sequence

from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs


def require_inputs(
    simulator: str,
    runs: Runs,
    *,
    scalars: Sequence[str] = (),
    curves: Sequence[str] = (),
    fields: Sequence[str] = (),
) -> None:
    """Refuse runs that lack one of the simulator's inputs, or have it as the wrong kind."""
    if not isinstance(runs, Runs):
        raise InputError(f"{simulator} takes fgp.Runs, got {type(runs).__name__}")
    missing = [f"a scalar {name!r}" for name in scalars if name not in runs.space.scalars]
    missing += [f"a curve {name!r}" for name in curves if name not in runs.space.curves]
    missing += [f"a field {name!r}" for name in fields if name not in runs.space.curves]
    if missing:
        raise InputError(
            f"{simulator} needs {' and '.join(missing)}; "
            f"fgp.simulators.{simulator}_space() gives its inputs"
        )
