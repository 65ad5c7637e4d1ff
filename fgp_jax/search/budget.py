"""How an optimisation's runs are shared between its first design and its suggestions."""

from fgp_jax.errors import InputError, whole_number
from fgp_jax.gp.core.sizes import MAX_RUNS


def check_budget(budget: int) -> None:
    """Refuse a number of runs that no model could hold."""
    if whole_number("budget", budget, 2) > MAX_RUNS:
        raise InputError(f"a budget of {budget:,} exceeds the limit of {MAX_RUNS:,} runs")


def initial_size(initial: int | None, budget: int, needed: int) -> int:
    """The size of the first design, where a model needs `needed` results."""
    if initial is None:
        return min(budget, max(needed + 1, budget // 3))
    require_within_budget(whole_number("initial", initial, 2), budget)
    return int(initial)


def require_within_budget(initial: int, budget: int) -> None:
    """Refuse more initial runs than there are runs in all."""
    if initial > budget:
        raise InputError(f"budget ({budget}) must include the {initial} initial runs")
