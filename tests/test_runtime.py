import os
import subprocess
import sys

from fgp_jax import runtime
from fgp_jax.gp.core.training import padded_size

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


def test_a_damaged_or_impossible_cache_costs_only_time(tmp_path):
    run(tmp_path)
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    run(tmp_path)
    run(entry / "below a file")


def test_the_cache_is_trimmed_oldest_first_and_other_files_stay(tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(runtime, "CACHE_BYTES", 250)
    runtime._trim_cache(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}


def test_growing_data_needs_few_sizes():
    assert len({padded_size(n) for n in range(20, 101)}) <= 6
    assert all(n <= padded_size(n) <= 1.5 * n for n in range(20, 10_001))
