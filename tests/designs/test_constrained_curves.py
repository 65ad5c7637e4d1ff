import jax
import numpy as np
import pytest

import fgp_jax as fgp

KEY, N = jax.random.key(0), 12
FORCE = fgp.Curve(5, 3, (50, 250), (0, 70), monotone="increasing", start=60, max_slope=4)
SPACE = fgp.Space({"x": (0, 1)}, {"force": FORCE, "free": fgp.Curve(5, 3)})


@pytest.fixture(scope="module")
def design():
    return fgp.design(KEY, SPACE, N, criterion="maxpro")


@pytest.mark.parametrize(
    "make",
    [
        lambda design: design,
        lambda design: fgp.design(KEY, SPACE, N, effort=0),
        lambda design: jax.jit(lambda key: fgp.random_runs(key, SPACE, 200))(KEY),
        lambda design: design.append(fgp.extend_design(KEY, design, 3)),
    ],
)
@pytest.mark.slow
def test_every_kind_of_design_meets_the_constraints(make, design):
    runs, t = make(design), np.linspace(0, 70, 400)
    values = np.asarray(runs.curve("force", t))
    slopes = np.diff(values) / np.diff(t)
    np.testing.assert_allclose(values[:, 0], 60)
    assert slopes.min() >= -1e-9 and slopes.max() <= 4 + 1e-9 and values.max() <= 250 + 1e-9
    assert np.isfinite(fgp.phi_q(runs, name="force"))
    assert (np.diff(runs["free"]) < 0).any()


def test_constrained_candidates_are_spread_in_their_own_distance(design):
    plain = [fgp.design(key, SPACE, N, effort=0) for key in jax.random.split(KEY, 30)]
    assert fgp.phi_q(design, name="force") < min(fgp.phi_q(each, name="force") for each in plain)


def test_given_candidates_must_meet_the_constraints(design):
    sets = {"force": design["force"].copy(), "free": design["free"]}
    assert len(fgp.generalized_hypercube(KEY, SPACE, N, sets, effort=0)) == N
    sets["force"][4, 0] = 55
    with pytest.raises(fgp.InputError, match="candidate 4 of 'force' breaks"):
        fgp.generalized_hypercube(KEY, SPACE, N, sets)
