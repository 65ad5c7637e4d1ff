import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax import programs
from fgp_jax.compilation import by_chunks
from fgp_jax.gp.core.structure import structure_of

SCRIPT = """
import jax, numpy as np, fgp_jax as fgp
from fgp_jax.programs import briefly, program
fgp.setup()

@program(static=1)
def factor(scale, matrix):
    print("traced")
    return scale * jax.numpy.linalg.cholesky(matrix)

with briefly():
    print(np.asarray(factor(2, np.diag([4.0, 9.0])))[1, 1])
"""


@programs.program(static=1)
def power_of_exp(power, x):
    return jnp.exp(x) ** power


@pytest.mark.parametrize("brief", [False, True])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_a_call_gives_the_same_whatever_its_caller(brief, wrap):
    x = np.linspace(0, 1, 5)
    with programs.briefly(brief):
        for power in (2, 3):
            found = wrap(lambda power=power: power_of_exp(power, x))()
            np.testing.assert_allclose(found, np.exp(power * x), rtol=1e-14)


def test_a_second_call_compiles_nothing(compilations):
    with programs.briefly():
        power_of_exp(2, np.zeros(3))
        with compilations() as seen:
            power_of_exp(2, np.ones(3))
    assert seen == []


@pytest.mark.slow
def test_the_next_process_traces_nothing_unless_the_file_is_damaged(tmp_path):
    def run():
        environment = os.environ | {"FGP_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
        return done.stdout.split()

    assert run() == [b"traced", b"6.0"] and run() == [b"6.0"]
    (stored,) = tmp_path.glob("fgp-*")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == [b"traced", b"6.0"]


def test_a_stored_program_serves_only_its_own_model_and_versions(monkeypatch):
    def path(spec=None, size=3, **curve):
        space = fgp.Space(curves={"f": fgp.Curve(5, 3, **curve)})
        structure = structure_of(spec or fgp.paper_model(), space)
        return programs._path(power_of_exp, (structure,), (jax.device_put(np.ones(size)),))

    class Own(fgp.parts.Matern52):
        pass

    first = path()
    assert first is not None and first == path(bounds=(3, 9))
    others = [path(fgp.paper_model(nugget=1e-3)), path(size=4), path(knots=(0.2, 0.3))]
    assert path(fgp.ModelSpec(kernel=fgp.parts.Radial(Own()))) is None
    programs._surroundings.cache_clear()
    monkeypatch.setattr(programs, "version", lambda name: "99")
    others.append(path())
    programs._surroundings.cache_clear()
    assert len({first, None, *others}) == 6


@pytest.mark.parametrize("n", [0, 3, 9])
def test_chunks_cover_every_row_once(n):
    x = np.arange(2.0 * n).reshape(n, 2)

    def sums(x):
        return by_chunks(lambda rows: rows.sum(axis=1), x, size=4)

    for found in (sums(x), jax.jit(sums)(x)):
        np.testing.assert_array_equal(found, x.sum(axis=1))
