"""Each kind of output with each use, on a space that has every kind of input.

A use either gives the right answer, or is in `REFUSED` with the cure that its error must name.
"""

import dataclasses
import functools
import re
import warnings

import jax
import numpy as np
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.slow

KEY, T = jax.random.key(0), np.linspace(0, 1, 9)
SPACE = fgp.Space(
    {
        "gap": (1, 3),
        "plies": fgp.Scalar(2, 9, integer=True),
        "rate": fgp.Scalar(1e-4, 1, log=True),
        "wind": fgp.Scalar(0, 360, periodic=True),
        "alloy": fgp.Category(["steel", "brass"]),
    },
    {
        "load": fgp.Curve(2, 2),
        "season": fgp.Curve(3, 2, periodic=True),
        "heading": fgp.Curve(2, 2, (0, 360), angle=True),
        "skin": fgp.Field((2, 2), (2, 2)),
    },
    constraints=["gap + plies <= 11.5"],
)
RUNS, NEW = (
    fgp.random_runs(key, SPACE, n) for key, n in zip(jax.random.split(KEY), (400, 20), strict=True)
)
SPEC = fgp.ModelSpec(kernel=fgp.parts.Radial(fgp.parts.Gaussian()), nugget=1e-6, starts=1)


def history(runs):
    """It grows with the gap, the load and the brass."""
    level = np.asarray(runs["gap"]) + 0.5 * np.asarray(runs["alloy"])
    return fgp.OutputCurve(T, level[:, None] * T[None] + np.asarray(runs.curve("load", T)))


def last(runs):
    return history(runs).values[:, -1]


def both(runs):
    return {"last": last(runs), "history": history(runs)}


@functools.cache
def fitted(kind):
    runs = RUNS[:30]
    if kind == "number":
        return fgp.fit(KEY, runs, last(runs), SPEC)
    if kind == "posterior":
        return sampled(fitted("number"))
    if kind == "curve":
        return fgp.fit(KEY, runs, history(runs), SPEC, routes=["level"])
    if kind == "summary":
        # Beside a good direct fit the curves would add nothing, and that fit would be returned.
        summary = fgp.summarize(fitted("curve"), "last", dataclasses.replace(SPEC, nugget=3.0))
        assert summary.weight > 0.8
        return summary
    if kind == "several":
        return fgp.fit(KEY, runs, both(runs), SPEC, routes=["level"])
    small = fgp.parts.Approximation(beyond=300, pilot_runs=30, inducing_runs=250)
    return fgp.fit(KEY, RUNS, last(RUNS), dataclasses.replace(SPEC, approximation=small))


def sampled(model):
    with warnings.catch_warnings(action="ignore", category=fgp.SamplingWarning):
        return fgp.sample_posterior(
            KEY, RUNS[:30], last(RUNS[:30]), like=model, chains=1, warmup=30, draws=16
        )


def means(found):
    """The predicted last values, from any kind of prediction."""
    found = found["last"] if isinstance(found, dict) else found
    return found.mean if found.mean.ndim == 1 else found.mean[:, -1]


def assert_near(values, runs):
    np.testing.assert_allclose(values, last(runs), atol=0.25)


def predict(model, simulate, folder):
    assert_near(means(fgp.predict(model, NEW)), NEW)


def jit_and_vmap(model, simulate, folder):
    def at(model, matrix):
        return means(fgp.predict(model, fgp.Runs.from_matrix(SPACE, matrix)))

    found = jax.jit(jax.vmap(at, (None, 0)))(model, np.asarray(NEW.matrix).reshape(2, 10, -1))
    np.testing.assert_allclose(found.ravel(), means(fgp.predict(model, NEW)), atol=1e-4)


def update(model, simulate, folder):
    grown = fgp.update(model, NEW[:2], simulate(NEW[:2]))
    assert len(grown.runs) == len(model.runs) + 2
    assert_near(means(fgp.predict(grown, NEW)), NEW)


def cross_validate(model, simulate, folder):
    errors = means(fgp.cross_validate(KEY, model, 3)) - last(model.runs)
    assert np.std(errors) < 0.15


def suggest(model, simulate, folder):
    named = {fgp.CurveModel: "last(y)", fgp.Models: "last"}.get(type(model))
    run = fgp.suggest(KEY, model, objective=named)
    assert last(run)[0] < last(RUNS).min() + 0.1 and run["plies"][0] % 1 == 0
    assert run["gap"][0] + run["plies"][0] <= 11.5


def sensitivities(model, simulate, folder):
    total = fgp.sobol_indices(KEY, model, points=1024).total
    assert total["gap"] > 0.5 and 0.05 < total["load"] < 0.35 and total["skin"] < 0.02


def posterior(model, simulate, folder):
    assert_near(fgp.predict(sampled(model), NEW).mean, NEW)


def report(model, simulate, folder):
    fgp.write_report(model, folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    shares = dict(re.findall(r'name">(\w+)</td>\s*<td class="number">([\d.]+)%', page))
    assert set(shares) == set(SPACE.names) and float(shares["gap"]) > 30 > 2 > float(shares["skin"])


def save_and_load(model, simulate, folder):
    fgp.save(model, folder / "model.fgp")
    loaded = fgp.load(folder / "model.fgp")
    assert type(loaded) is type(model) and loaded.space == SPACE
    np.testing.assert_allclose(*(means(fgp.predict(m, NEW)) for m in (loaded, model)), atol=1e-4)


USES = [predict, jit_and_vmap, update, cross_validate, suggest, sensitivities, posterior]
REFUSED = {
    ("curve", "sensitivities"): "summarize",
    ("several", "sensitivities"): r"model\[name\]",
    ("curve", "posterior"): "summarize|number",
    ("several", "posterior"): r"model\[name\]",
    ("summary", "posterior"): "direct",
}


@pytest.mark.parametrize("use", [*USES, report, save_and_load])
@pytest.mark.parametrize("kind", ["number", "posterior", "curve", "summary", "several", "many"])
def test_it_works_or_says_what_to_do(kind, use, tmp_path):
    arguments = (fitted(kind), {"curve": history, "several": both}.get(kind, last), tmp_path)
    if cure := REFUSED.get((kind, use.__name__)):
        with pytest.raises(fgp.InputError, match=cure):
            use(*arguments)
    else:
        use(*arguments)
