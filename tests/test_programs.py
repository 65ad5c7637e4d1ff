import concurrent.futures
import dataclasses
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax import programs, stored_programs
from fgp_jax.compilation import by_chunks
from fgp_jax.gp.core.structure import structure_of

SCRIPT = """
import dataclasses, sys, jax, numpy as np, fgp_jax as fgp
from fgp_jax.programs import briefly, program
fgp.setup()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

@program(static=1)
def factor(unused, runs):
    print("traced")
    return runs, 2 * jax.numpy.linalg.cholesky(runs.matrix)

class Own: pass
runs = fgp.Runs.from_matrix(fgp.Space({"a": (0, 9), "b": (0, 9)}), np.diag([4.0, 9.0]))
if "upgrade" in sys.argv:
    open(fgp.__file__, "a").write("# a later release")
with briefly():
    same, found = factor(Own() if "own" in sys.argv else None, runs)
assert same.space is runs.space
print(np.asarray(found)[1, 1])
"""
TRACED, STORED = [b"traced", b"6.0"], [b"6.0"]

MAPPINGS = """
import sys, jax, numpy as np, fgp_jax as fgp
from fgp_jax import programs
fgp.setup()
def count(): return len(open("/proc/self/maps").readlines())
def predict(width):
    space = fgp.Space({f"x{i}": (0, 1) for i in range(width)})
    runs = fgp.Runs.from_unit(space, np.random.default_rng(0).random((8, width)))
    y, ranges = np.asarray(runs["x0"]), dict.fromkeys(space.names, 0.3)
    model = fgp.condition(fgp.paper_model(), {"ranges": ranges}, runs, y)
    np.testing.assert_allclose(fgp.predict(model, runs).mean, y, atol=1e-3)
    return count()
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **k: "backend_compile" in event and compiled.append(fun_name))
@jax.jit
def users_own(x): return x + 1
users_own(1.0)
first, second = predict(1), predict(2)
programs._SHARE_OF_MAPPINGS = second / int(open("/proc/sys/vm/max_map_count").read())
most = max(map(predict, (3, 4, 5, 1)))
assert most < second + 1.5 * (second - first), (first, second, most)
# New lambdas reach some functions that are no programs.
curves = fgp.load(sys.argv[1])["history"]
def summarize(shift):
    fgp.summarize(curves, lambda y: y.max() + shift, fgp.paper_model(starts=1))
    return count()
programs._SHARE_OF_MAPPINGS, programs._others_mappings = 1, 0
first, second = summarize(0), summarize(1)
programs._SHARE_OF_MAPPINGS = second / int(open("/proc/sys/vm/max_map_count").read())
most = max(map(summarize, (2, 3, 4)))
assert most < second + 1.5 * (second - first), (first, second, most)
users_own(1.0)
assert compiled.count("jit(users_own)") == 1, compiled
"""


def run(folder, *arguments, **variables):
    environment = os.environ | {"FGP_CACHE_DIR": str(folder / "cache")} | variables
    command = [sys.executable, "-c", SCRIPT, *arguments]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    return done.stdout.split()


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


@pytest.mark.parametrize("brief", [False, True])
def test_threads_compile_different_programs_side_by_side_and_the_same_one_once(brief, compilations):
    both = threading.Barrier(2, timeout=60)

    def meet(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            both.wait()

    @programs.program(static=1)
    def scaled(own, x):
        return own.factor * x

    def call(factor):
        with programs.briefly(brief):
            return float(scaled(Own(factor), np.float64(1.5)))

    @dataclasses.dataclass(frozen=True)
    class Own:  # a user's class keeps a program off the disk, from where it would not be traced
        factor: int

    jax.monitoring.register_event_duration_secs_listener(meet)
    try:
        with compilations() as seen, concurrent.futures.ThreadPoolExecutor(4) as pool:
            assert list(pool.map(call, [2, 2, 3, 3])) == [3, 3, 4.5, 4.5]
    finally:
        jax.monitoring.unregister_event_duration_listener(meet)
    assert seen.count("jit(scaled)") == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits mappings")
def test_mappings_stay_bounded_and_the_users_functions_stay_compiled():
    curves = Path(__file__).with_name("model_files") / "version2" / "several.fgp"
    subprocess.run([sys.executable, "-c", MAPPINGS, curves], check=True, timeout=300)


@pytest.mark.slow
def test_the_next_process_traces_nothing_unless_the_file_is_damaged(tmp_path):
    # The first leaves the same code in JAX's cache, from where it could not be stored.
    assert [run(tmp_path, "own"), run(tmp_path), run(tmp_path)] == [TRACED, TRACED, STORED]
    assert len(list(tmp_path.glob("cache/jit_factor*"))) == 1
    (stored,) = tmp_path.glob("cache/fgp-*")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run(tmp_path) == TRACED


@pytest.mark.slow
def test_a_stored_program_serves_only_the_source_that_it_was_traced_from(tmp_path):
    copy = tmp_path / "lib" / "fgp_jax"
    shutil.copytree(Path(fgp.__file__).parent, copy, ignore=shutil.ignore_patterns("*.pyc"))
    assert run(tmp_path, PYTHONPATH=str(copy.parent)) == TRACED
    assert run(tmp_path, "upgrade", PYTHONPATH=str(copy.parent)) == TRACED
    assert len(list(tmp_path.glob("cache/fgp-*"))) == 1
    assert run(tmp_path, PYTHONPATH=str(copy.parent)) == TRACED


def test_a_stored_program_serves_only_its_own_model_and_versions(monkeypatch):
    def path(spec=None, size=3, **curve):
        space = fgp.Space(curves={"f": fgp.Curve(5, 3, **curve)})
        structure = structure_of(spec or fgp.paper_model(), space)
        return stored_programs._path((structure,), [np.ones(size)])

    class Own(fgp.parts.Matern52):
        pass

    first = path()
    assert first is not None and first == path(bounds=(3, 9))
    others = [path(fgp.paper_model(nugget=1e-3)), path(size=4), path(knots=(0.2, 0.3))]
    assert path(fgp.ModelSpec(kernel=fgp.parts.Radial(Own()))) is None
    monkeypatch.setattr(jax, "__version__", "99")
    assert len({first, None, *others, path()}) == 6


@pytest.mark.parametrize("n", [0, 3, 9])
def test_chunks_cover_every_row_once(n):
    x = np.arange(2.0 * n).reshape(n, 2)

    def sums(x):
        return by_chunks(lambda rows: rows.sum(axis=1), x, size=4)

    for found in (sums(x), jax.jit(sums)(x)):
        np.testing.assert_array_equal(found, x.sum(axis=1))
