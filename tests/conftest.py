import contextlib
import dataclasses
import gc
import io
import os
from pathlib import Path

import jax
import pytest

import fgp_jax as fgp

ROOT = Path(__file__).parent.parent

# Subprocesses inherit the folder, so no test writes to the user's own cache.
os.environ.setdefault("FGP_CACHE_DIR", str(ROOT / "build" / "jax-cache"))
# The tests spend their time compiling, which is five times faster without optimisation, and in one
# piece while both cores are busy. Later XLA may lack the last two flags. .ci/installs runs
# optimised code, and so does XLA_FLAGS= make test.
QUICK_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
]
os.environ.setdefault(
    "XLA_FLAGS", " ".join(QUICK_FLAGS[: 3 if jax.__version_info__ < (0, 11) else 1])
)
# Tracing makes millions of objects, which the collector would visit again and again.
gc.set_threshold(100_000)
fgp.setup(devices=2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most tests of curves need the route with hidden states to take part, and not to be good. Those
# that judge it pass their own, and the manual's examples run the real default.
fgp.routes.BUILT_IN["hidden"] = dataclasses.replace(fgp.routes.hidden, updates=100, members=2)


@pytest.fixture
def compilations():
    """`with compilations() as seen:` lists what is lowered for compilation inside the block."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def real_data():
    """The folder of public data sets, which the project does not hold."""
    folder = Path(os.environ.get("FGP_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "tecator.csv").exists():
        pytest.skip("set FGP_DATA to a folder with tecator.csv to run this test")
    return folder


@pytest.fixture
def terminal(monkeypatch):
    """A block in which standard error is a terminal, whose text can be read."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("fgp_jax.progress._PATIENCE", 0.0)
    screen = io.StringIO()
    screen.isatty = lambda: True
    return lambda: contextlib.redirect_stderr(screen)
