"""Each kind of model with each use, on scalars only, curves only and both."""

import functools
import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import fgp_jax as fgp
from fgp_jax import parts

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

KEY = jax.random.key(0)
SCALARS, CURVES = {"a": (2, 5), "b": (-1, 1)}, {"f": fgp.Curve(4, 3, (0, 250), (10, 70))}
SPACES = {
    "scalars": fgp.Space(SCALARS),
    "curves": fgp.Space(curves=CURVES),
    "both": fgp.Space(SCALARS, CURVES),
}
HAND_BUILT = fgp.ModelSpec(
    kernel=parts.Product(parts.Matern32()) * parts.Linear(),
    norm=parts.Sobolev(),
    weighting=parts.FreeWeights(continuous=False, terms=2),
    mean=parts.LinearMean(),
    objective="leave_one_out",
    prior=True,
    nugget=1e-6,
    starts=1,
    presamples=1,
)


def short_posterior(*data, **options):
    with warnings.catch_warnings(action="ignore", category=fgp.SamplingWarning):
        return fgp.sample_posterior(*data, chains=2, warmup=100, draws=50, **options)


KINDS = {
    "paper": (fgp.fit, fgp.paper_model(weighted=True, max_range=10)),
    "automatic": (fgp.fit, None),
    "hand-built": (fgp.fit, HAND_BUILT),
    "posterior": (short_posterior, fgp.paper_model(weighted=True, max_range=10)),
}


def simulate(runs):
    """It rises with every column, and most with the first."""
    unit = np.asarray(runs.unit)
    return 100 + np.exp(unit[:, 0]) + 0.2 * np.sin(unit[:, 1:].mean(axis=1))


def draw(space, n, seed):
    return fgp.Runs.from_unit(space, np.random.default_rng(seed).random((n, space.width)))


@pytest.mark.parametrize("inputs", SPACES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_use(kind, inputs, tmp_path):
    space, (fit, spec) = SPACES[inputs], KINDS[kind]
    runs, new = draw(space, 19, 0), draw(space, 40, 1)
    y, truth = simulate(runs), simulate(new)
    close = functools.partial(np.testing.assert_allclose, rtol=0)
    model = fit(KEY, runs, y, spec)

    prediction = fgp.predict(model, new)
    assert np.std(prediction.mean - truth) < 0.3 * truth.std()
    for held_out in (fgp.leave_one_out(model), fgp.cross_validate(KEY, model, 4, refit=fit)):
        assert np.std(held_out.mean - y) < 0.5 * y.std()

    paths = np.asarray(fgp.sample_paths(KEY, model, new, 2000))
    close(paths.mean(axis=0), prediction.mean, atol=0.2 * prediction.std.max())
    close(
        np.diag(fgp.covariance(model, new)) ** 0.5, prediction.std, atol=0.05 * paths.std(0).max()
    )
    close(fgp.predict(fgp.update(model, new[0], truth[:1]), new).mean[0], truth[0], atol=0.01)

    indices = fgp.sobol_indices(KEY, model)
    assert sum(indices.first.values()) == pytest.approx(1, abs=0.1)
    for name in space.curves:
        shares = np.asarray(fgp.variance_shares(KEY, model, name).shares)
        assert shares.sum() == pytest.approx(float(indices.first[name]), abs=0.1)
        assert np.mean(fgp.mean_derivative(KEY, model, name).mean) > 0
        assert fgp.plots.weight_curve(model, name, ax=Figure().add_subplot()).lines
    assert len(fgp.plots.importance(model, ax=Figure().add_subplot()).patches) == len(space.names)

    assert simulate(fgp.suggest(KEY, model, n=2)).min() < np.quantile(y, 0.2)

    fgp.save(model, tmp_path / "model.fgp")
    loaded = fgp.load(tmp_path / "model.fgp")
    assert type(loaded) is type(model)
    close(fgp.predict(loaded, new).mean, prediction.mean, atol=1e-5)
    fgp.write_report(loaded, tmp_path / "report.html")
    assert "You can trust" in (tmp_path / "report.html").read_text(encoding="utf-8")
