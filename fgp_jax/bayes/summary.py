"""A posterior in a few lines of text."""

from typing import Any

import jax
import numpy as np

from fgp_jax.bayes.chains import Chains
from fgp_jax.bayes.diagnostics import Diagnostics, central_interval, rank_probabilities
from fgp_jax.bayes.priors import entry_labels
from fgp_jax.inspection.importance import component_importance, default_method
from fgp_jax.inspection.summary import Outline, description
from fgp_jax.models.number import Model
from fgp_jax.validation.groups import varying_inputs


def posterior_outline(posterior: Model, record: Chains, checks: Diagnostics) -> Outline:
    """What was sampled, how well, each input's importance, and each parameter."""
    return Outline(
        "Posterior of a Gaussian process",
        _facts(posterior, record, checks),
        ("kernel", "norm", "noise", "fitted by", "status"),
        lambda: _input_rows(posterior),
        lambda: _parameter_rows(posterior, record, checks),
    )


def _facts(posterior: Model, record: Chains, checks: Diagnostics) -> dict[str, str]:
    facts, (chains, draws) = description(posterior), record.lp.shape
    kept = len(posterior._process.weights)
    facts["fitted by"] = f"NUTS, {chains} x {draws} draws, of which {kept} predict"
    if posterior.spec.nugget == "estimate":
        known = "" if posterior.noise_variance is None else "known for each run, and "
        facts["noise"] = f"{known}a sampled nugget"
    facts.pop("log-likelihood", None)
    facts["status"] = (
        f"{'converged' if posterior.status.converged else 'not converged'}: "
        f"R-hat at most {max(checks.r_hat.values()):.3f}, "
        f"bulk ESS at least {min(checks.ess_bulk.values()):.0f}, {checks.divergences} divergences"
        if posterior.status.ok
        else str(posterior.status)
    )
    return facts


def _input_rows(posterior: Model) -> list[list[str]]:
    values = jax.device_get(component_importance(posterior, None))
    mean = values.mean(axis=0)
    columns = (mean, *central_interval(values, 0.9), rank_probabilities(values)[:, 0])
    names, varying = posterior.space.names, varying_inputs(posterior.runs)
    digits = 2 if default_method(posterior) == "variance" else 3
    rows = [
        [names[i], *(f"{c[i]:.{digits}f}" if names[i] in varying else "unknown" for c in columns)]
        for i in np.argsort(-mean)
    ]
    return [["input", "importance", "5%", "95%", "P(first)"], *rows]


def _parameter_rows(posterior: Model, record: Chains, checks: Diagnostics) -> list[list[str]]:
    structure = posterior._structure
    vectors = np.asarray(record.vectors).reshape(-1, structure.size)
    searched: Any = np.quantile(vectors, [0.5, 0.05, 0.95], axis=0)
    values = structure.unpack(searched)
    quantiles = np.concatenate([value.reshape(3, -1) for value in values.values()], axis=1)
    rows = [["parameter", "median", "5%", "95%", "R-hat", "bulk ESS", "tail ESS"]]
    for label, ends in zip(entry_labels(structure, posterior.space), quantiles.T, strict=True):
        if label in checks.r_hat:
            sizes = (f"{each[label]:.0f}" for each in (checks.ess_bulk, checks.ess_tail))
            rows += [[label, *(f"{end:.3g}" for end in ends), f"{checks.r_hat[label]:.3f}", *sizes]]
        else:
            rows += [[label, f"{ends[0]:.3g}", "fixed", "", "", "", ""]]
    return rows
