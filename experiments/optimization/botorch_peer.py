"""BoTorch's constrained search on the coefficients. It needs `pip install botorch`.

Each step fits its default process to each output, and maximises the log of the constrained
expected improvement. The best feasible loss of each search is stored, and not computed again.
"""

import json
import warnings

import botorch
import numpy as np
import torch
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import fgp_jax as fgp
from experiments.optimization.engineering import tasks
from experiments.optimization.limits import BUDGET, PEER, SEEDS, initial_design


def search(name: str, seed: int) -> float:
    space, simulator, limit = tasks()[name]
    torch.manual_seed(seed)

    def simulate(unit: torch.Tensor) -> torch.Tensor:
        found = simulator(fgp.Runs.from_unit(space, unit.numpy()))
        return torch.tensor(np.column_stack([found["loss"], found["burden"]]))

    x = torch.tensor(np.asarray(initial_design(name, seed).unit)).clamp(0, 1)
    y, box = simulate(x), torch.tensor([[0.0], [1.0]]).double().expand(2, space.width)
    while len(x) < BUDGET:
        model, kept = SingleTaskGP(x, y), {1: (None, limit)}
        botorch.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(feasible := y[y[:, 1] <= limit, 0]):
            score = LogConstrainedExpectedImprovement(
                model, feasible.min(), 0, kept, maximize=False
            )
        else:
            score = LogProbabilityOfFeasibility(model, kept)
        new = optimize_acqf(score, box, q=1, num_restarts=10, raw_samples=512)[0].detach()
        x, y = torch.cat([x, new]), torch.cat([y, simulate(new)])
    return float(np.min(y[y[:, 1] <= limit, 0].numpy(), initial=np.inf))


if __name__ == "__main__":
    fgp.setup()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    stored = json.loads(PEER.read_text()) if PEER.exists() else {"version": botorch.__version__}
    for seed in range(SEEDS):
        for name in tasks():
            if len(stored.setdefault(name, [])) == seed:
                stored[name].append(search(name, seed))
                PEER.write_text(json.dumps(stored) + "\n")
                print(name, seed, stored[name][-1], flush=True)
