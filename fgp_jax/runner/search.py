"""Design, run, fit and suggest in a loop, with an outside simulator."""

import dataclasses
import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fgp_jax.designs.hypercubes import design_given
from fgp_jax.errors import InputError
from fgp_jax.inputs.runs import Runs
from fgp_jax.inputs.space import Space
from fgp_jax.model_files.declarations import space_to_json
from fgp_jax.runner.campaign import Campaign, Results, Setting
from fgp_jax.runner.inputs import Design
from fgp_jax.runner.simulator import Simulator
from fgp_jax.runner.store import Store, open_store
from fgp_jax.search.history import History, judged
from fgp_jax.search.minimize import Strategy, check_budget, initial_size, succeeded
from fgp_jax.search.question import Question


@dataclasses.dataclass(frozen=True)
class Optimization:
    """What to look for. The fields are the options of `fgp optimize`."""

    space: Space
    budget: int
    initial: int | None
    question: Question
    seed: int
    strategy: Strategy

    @property
    def needed(self) -> int:
        """The fewest results that a model can be fitted to."""
        return self.strategy.least_runs(self.space)

    def key(self, index: int) -> jax.Array:
        """Each run has its own, so that a resumed search goes on as if it had never stopped."""
        return jax.random.fold_in(jax.random.key(self.seed), index)

    def options(self) -> dict[str, Any]:
        """As the store keeps them."""
        space = json.loads(json.dumps(space_to_json(self.space)))
        (first, *more), (maximize, *_) = self.question.objectives, self.question.maximize
        own = {"initial": self.initial, "maximize": maximize, "seed": self.seed, "space": space}
        if more:
            own |= {"objective": [first, *more], "maximize": list(self.question.maximize)}
        asked = {"objective": first, "subject_to": [*map(str, self.question.limits)]}
        asked["known"] = {name: list(values) for name, values in self.question.given}  # type: ignore[assignment]
        return {key: value for key, value in asked.items() if value} | own

    def history(self, results: Results, output: str) -> History:
        """Where the search stands. `output` is the name of a result that has none."""
        outputs = results.y if isinstance(results.y, dict) else {output: results.y}
        return judged(results.runs, outputs, self.question)


def optimize(
    search: Optimization, simulator: Simulator, setting: Setting, retry_failed: bool
) -> Results:
    """Make runs up to the budget. Whenever there is room for one, it is chosen from all so far."""
    check_budget(search.budget)
    search.strategy.check(search.space)
    size = initial_size(search.initial, search.budget, search.needed)
    setting = dataclasses.replace(setting, jobs=1 if setting.jobs is None else setting.jobs)
    extremes = Design.of(
        Runs.from_unit(search.space, np.outer([0, 1], np.ones(search.space.width)))
    )
    setting.check(simulator, extremes)
    with open_store(setting.table, setting.tell) as store:
        store.use(simulator.settings(extremes))
        earlier = _earlier_runs(search, store, setting)
        given = search.question.given
        planned = Design.of(earlier or design_given(search.key(0), search.space, size, given))
        store.search = search.options()
        store.plan([planned.row(index) for index in range(len(planned.runs))], retry_failed)
        campaign = Campaign(simulator, planned, store, setting)
        with campaign.active():
            try:
                _fill_budget(search, campaign, setting)
            except InputError as error:
                if campaign.running:
                    setting.tell(f"The search stops once the planned runs have ended: {error}")
                campaign.finish()  # runs that may be hours along are not at fault
                raise
            campaign.finish()
        return campaign.results()


def _earlier_runs(search: Optimization, store: Store, setting: Setting) -> Runs | None:
    """The runs planned so far, unless none has a result and so the search can start afresh."""
    if not store.succeeded:
        return None
    if len(store.slots) > search.budget:
        raise InputError(f"the budget must include the {len(store.slots)} runs planned earlier")
    options = search.options()
    if changed := [key for key in options if (store.search or options).get(key) != options[key]]:
        setting.tell(
            f"Changed since the last call: {', '.join(changed)}. The {len(store.slots)} runs "
            "planned earlier stay as they are."
        )
    values: dict[str, Any] = {
        name: [slot.inputs.get(name) for slot in store.slots] for name in search.space.names
    }
    return Runs(search.space, values)


def _fill_budget(search: Optimization, campaign: Campaign, setting: Setting) -> None:
    told: set[str] = set()

    def tell_once(notice: str) -> None:
        # Its numbers change with every run, and its words only with the cure.
        if (kind := re.sub(r"[-+ .e0-9]", "", notice)) not in told:
            told.add(kind)
            setting.tell(notice)

    while len(campaign.design.runs) < search.budget:
        campaign.start()
        found = campaign.results()
        successes = 0
        # Only the results show which outputs there are, and the first run may lack one.
        if "ok" in found.status and (campaign.has_room or not any(search.question.names)):
            successes = succeeded(history := search.history(found, setting.output)).sum()
        if not campaign.has_room or (campaign.running and successes < search.needed):
            campaign.wait()
        elif not successes or found.status.count("pending") > len(campaign.running):
            return  # the simulator or the executor is broken, and more runs would not help
        else:
            campaign.add(_next_run(search, found, history, tell_once))


def _next_run(
    search: Optimization, found: Results, history: History, tell: Callable[[str], None]
) -> Runs:
    keys = jax.random.split(search.key(len(found.status)))
    pending = np.array(found.status) == "pending"
    return search.strategy.next_run(keys, history, pending, tell)
