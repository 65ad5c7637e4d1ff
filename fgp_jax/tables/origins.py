"""The units of a table's inputs, against those that its space was first read in."""

from collections.abc import Mapping

from fgp_jax.errors import InputError
from fgp_jax.inputs.origin import Origin
from fgp_jax.inputs.space import Space
from fgp_jax.tables.notices import Notices, quoted


def with_origins(space: Space, stated: Mapping[str, Origin], notices: Notices) -> Space:
    """The space with what `stated` adds to its origins. A contradiction is refused."""
    origins = {}
    for name in space.names:
        known, new = space.origins.get(name, Origin()), stated.get(name, Origin())
        for what, old, own in (
            (quoted(name), known.unit, new.unit),
            (f"the t of {quoted(name)}", known.axis_unit, new.axis_unit),
        ):
            if old and own and old != own:
                raise InputError(f"{what} is in {own}, but was in {old} when fitted; convert it")
        if known.unit and not new.unit:
            notices.tell(f"Took {quoted(name)} to be in {known.unit}, as it was when fitted.")
        if known.axis and new.axis and known.axis != new.axis:
            raise InputError(
                f"{quoted(name)} runs over {quoted(new.axis)}, but ran over {quoted(known.axis)} "
                f"when fitted; if they are the same, give --time {quoted(new.axis)}"
            )
        origins[name] = Origin(*(old or own for old, own in zip(known, new, strict=True)))
    origins = {name: origin for name, origin in origins.items() if any(origin)}
    if origins == space.origins:
        return space
    return Space(space.scalars, space.curves, constraints=space.constraints, origins=origins)
