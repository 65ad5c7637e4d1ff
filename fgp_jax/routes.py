"""The routes from runs to an output curve, and what it takes to write one of your own.

`fgp.fit(..., routes=[...])` takes these values, their names, and any other `Route`.
"""

from fgp_jax.curves.components import Components
from fgp_jax.curves.hidden import Hidden
from fgp_jax.curves.route import Folds, Forecast, Route
from fgp_jax.curves.stepping import Stepping
from fgp_jax.curves.timeline import Sampler, sampler_of
from fgp_jax.gp.parts.memory import Timeline

components, hidden = Components(), Hidden()
level, rate, inertia = Stepping("level", 0), Stepping("rate", 1), Stepping("inertia", 2)

# The routes that have a name, which are also those that `fit` tries by default.
BUILT_IN: dict[str, Route] = {
    each.name: each for each in (components, level, rate, inertia, hidden)
}

__all__ = [
    "Components",
    "Folds",
    "Forecast",
    "Hidden",
    "Route",
    "Sampler",
    "Stepping",
    "Timeline",
    "components",
    "hidden",
    "inertia",
    "level",
    "rate",
    "sampler_of",
]
