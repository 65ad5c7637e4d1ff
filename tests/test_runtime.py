import os
import subprocess
import sys
import zlib

import jax
import pytest

import fgp_jax as fgp
from fgp_jax import runtime
from fgp_jax.gp.core.sizes import padded_size

PROGRAM = """
import jax, fgp_jax as fgp
fgp.setup()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: x * 3)(0.1))
"""


def run(cache):
    environment = os.environ | {"FGP_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.stdout.strip(), done.stderr) == (str(0.1 * 3), "")


@pytest.mark.slow
def test_a_damaged_entry_is_replaced_and_an_impossible_cache_costs_only_time(tmp_path):
    run(tmp_path)
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    run(tmp_path)
    assert entry.stat().st_size > 50
    run(entry / "below a file")


def test_an_entry_is_dropped_whenever_it_is_damaged(tmp_path):
    whole, entry = zlib.compress(bytes(range(256))), tmp_path / "a-cache"
    for damaged in b"", whole[:-1], bytes(len(whole)) + b"!":
        entry.write_bytes(whole)
        runtime._drop_damaged_entries(tmp_path)
        assert entry.exists()
        entry.write_bytes(damaged)
        runtime._drop_damaged_entries(tmp_path)
        assert not entry.exists()


LIMITS = """
import concurrent.futures, ctypes, shutil, sys, scipy.linalg, threadpoolctl, fgp_jax as fgp
def threads():
    found = threadpoolctl.ThreadpoolController().select(internal_api="openblas").info()
    return {each["filepath"]: each["num_threads"] for each in found}
def limited():
    with threadpoolctl.threadpool_limits(2):
        return set(threads().values())
(wheel,) = (path for path in threads() if "scipy.libs" in path)
ctypes.CDLL(elsewhere := shutil.copy(wheel, sys.argv[1] + "/libopenblas.so.0"))
before = threads()
fgp.setup()
assert threads() == before | {wheel: 1, elsewhere: 1}, threads()
assert concurrent.futures.ThreadPoolExecutor().submit(limited).result() == {2}
"""


@pytest.mark.skipif(sys.platform != "linux", reason="copies the OpenBLAS of SciPy's Linux wheel")
def test_any_openblas_but_numpys_own_is_limited_and_other_threads_may_change_that(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    command = [sys.executable, "-c", LIMITS, tmp_path.resolve()]
    subprocess.run(command, env=environment, check=True, timeout=300)


def test_the_cache_is_trimmed_oldest_first_and_other_files_stay(tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(runtime, "CACHE_BYTES", 250)
    runtime._trim_cache(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}


@pytest.fixture
def stored(monkeypatch):
    """Where programs are stored after `setup` with these of JAX's settings, which are undone."""
    before = {k: v for k, v in jax.config.values.items() if "compilation_cache" in k}
    for name in ("_wants_cache", "_own_folder"):
        monkeypatch.setattr(runtime, name, getattr(runtime, name))

    def after_setup(cache=True, **settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        fgp.setup(cache=cache)
        return runtime.program_folder()

    yield after_setup
    for name, value in before.items():
        jax.config.update(name, value)
    runtime.reset_cache()


def test_a_cache_that_is_off_is_not_used(stored, tmp_path):
    assert stored(tmp_path) == tmp_path
    assert stored(False) is None and not jax.config.jax_compilation_cache_dir
    assert stored(False, jax_compilation_cache_dir=str(tmp_path)) is None
    assert stored() == tmp_path
    assert stored(jax_enable_compilation_cache=False) is None


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_a_folder_that_others_can_write_to_is_not_trusted(stored, tmp_path):
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can put code there"):
        assert stored(tmp_path) is None and not jax.config.jax_compilation_cache_dir
    assert stored(jax_compilation_cache_dir=str(tmp_path)) is None


def test_in_jaxs_own_folder_only_our_leftovers_go(stored, tmp_path):
    kept = {".fgp-being-written.program", "fgp-a.program", "jit_theirs-cache"}
    for name in (*kept, ".fgp-killed.program", "fgp-of-release-1.1-cache"):
        (tmp_path / name).touch()
    os.utime(tmp_path / ".fgp-killed.program", (0, 0))
    stored(jax_compilation_cache_dir=str(tmp_path), jax_compilation_cache_max_size=2**30)
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_growing_data_needs_few_sizes():
    assert len({padded_size(n) for n in range(20, 101)}) <= 6
    assert all(n <= padded_size(n) <= 1.5 * n for n in range(20, 10_001))
