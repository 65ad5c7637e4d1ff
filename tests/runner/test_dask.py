"""A real scheduler and two worker processes, on loopback."""

import concurrent.futures
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import fgp_jax as fgp
from fgp_jax.cli import main

KEYS = jax.random.split(jax.random.key(0), 12)
# Or a busy machine would lose the workers that are slow to answer, or to start again.
PATIENT = {"distributed.scheduler.worker-ttl": None, "distributed.deploy.lost-worker-timeout": "1h"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Each worker has a nanny, which starts another if it is killed."""
    with (
        pytest.MonkeyPatch.context() as patch,
        dask.config.set(PATIENT),
    ):
        patch.delenv("JAX_ENABLE_X64", raising=False)
        patch.setenv("MKL_NUM_THREADS", "3")
        with distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # With None, older releases serve a worker's status on every interface.
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("workers")),
        ) as started:
            yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=300)
        yield connected


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.slow
def test_the_table_is_a_local_runs_though_a_worker_is_killed(bench, client):
    fgp.write_table(bench.runs(6), "design.csv")
    Path("space.toml").write_text(bench.space_file)
    command = shlex.join(bench.command("sound", "error", "gate"))
    words = ["run", "design.csv", "--space", "space.toml", "--command", command]
    remote = [*words, "--scheduler", client.scheduler.address, "-o", "out.csv"]
    workers = client.run(os.getpid).values()
    with subprocess.Popen([sys.executable, "-m", "fgp_jax", *remote]) as process:
        try:
            bench.wait_until(lambda: 3 in bench.started())
            worker = psutil.Process(dict(bench.events("start"))[3]).parent().parent()
            assert worker.pid in workers
            worker.kill()
            bench.wait_until(lambda: bench.started().count(3) == 2)
        finally:
            bench.open_gate()
    assert process.returncode == 1  # for the run that fails
    assert sorted(bench.started()) == [1, 2, 3, 3, 4, 5, 6] and bench.all_ended()
    CliRunner().invoke(main, [*words, "-o", "local.csv"], catch_exceptions=False)
    assert Path("out.csv").read_bytes() == Path("local.csv").read_bytes()
    assert bench.table()["status"].count("ok") == 5


@pytest.mark.slow
def test_a_run_that_outlives_its_killed_command_is_not_made_again(bench, client):
    runs, command = bench.runs(1), bench.command("gate")
    fgp.write_table(runs, "design.csv")
    Path("space.toml").write_text(bench.space_file)
    words = ["run", "design.csv", "--space", "space.toml", "--command", shlex.join(command)]
    words += ["--scheduler", client.scheduler.address, "-o", "out.csv"]
    with subprocess.Popen([sys.executable, "-m", "fgp_jax", *words]) as process:
        try:
            bench.wait_until(bench.started)
        finally:
            process.kill()

    def supervisors():
        workers = map(psutil.Process, client.run(os.getpid).values())
        return sum(len(worker.children()) for worker in workers)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        call = pool.submit(fgp.run, runs, command, "out.csv", executor=client.get_executor())
        try:
            bench.wait_until(lambda: supervisors() == 2)
        finally:
            bench.open_gate()
    np.testing.assert_allclose(call.result().y, bench.truth(runs))
    assert bench.started() == [1]


@pytest.mark.slow
def test_a_study_on_workers_is_the_local_one_in_float64_though_one_is_killed(client, tmp_path):
    tiny, here, fuse = jnp.asarray(1 + 2.0**-40), os.getpid(), tmp_path / "fuse"
    fuse.touch()
    fatal = jax.random.key_data(KEYS[7]).tolist()

    def whereabouts(data):
        if data.tolist() == fatal and os.getpid() != here and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.int32(os.getpid())

    def replicate(key):
        shape, data = jax.ShapeDtypeStruct((), np.int32), jax.random.key_data(key)
        pid = jax.pure_callback(whereabouts, shape, data, vmap_method="sequential")
        # In float32, the product would round to the draw itself.
        return (tiny * (draw := jax.random.uniform(key)) - draw) * 2.0**40, pid

    assert not any(client.run(lambda: __import__("jax").config.jax_enable_x64).values())
    y, pids = fgp.study(replicate, KEYS, chunk_size=2, executor=client.get_executor())
    assert not fuse.exists() and here not in pids and y.dtype == np.float64
    np.testing.assert_array_equal(y, fgp.study(replicate, KEYS, chunk_size=2)[0])
    np.testing.assert_allclose(y, jax.vmap(jax.random.uniform)(KEYS), rtol=1e-3)


def test_an_interrupted_run_is_made_again_on_the_documented_executor(bench, client):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        arguments = bench.runs(1), bench.command("gate"), "out.csv"
        call = pool.submit(fgp.run, *arguments, executor=client.get_executor())
        try:
            bench.wait_until(bench.started)
            psutil.Process(bench.events("start")[0][1]).parent().terminate()
            bench.wait_until(lambda: call.done() or len(bench.started()) == 2)
        finally:
            bench.open_gate()
    assert call.result().status == ("ok",)


@pytest.mark.parametrize("remote", [True, False])
def test_a_solver_gets_the_users_thread_limits_and_not_the_nannys(bench, client, remote):
    assert set(client.run(os.getenv, "OMP_NUM_THREADS").values()) != {None}
    executor = client.get_executor() if remote else None
    fgp.run(bench.runs(1), ["sh", "-c", "env; echo 1"], "out.csv", executor=executor)
    lines = Path("out.runs/0001/stdout.log").read_text().splitlines()
    got, at_start = dict(line.partition("=")[::2] for line in lines), psutil.Process().environ()
    assert got["MKL_NUM_THREADS"] == "3"
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_":
        assert got.get(name) == at_start.get(name)


def test_an_address_that_is_none_is_refused_in_one_line(bench):
    fgp.write_table(bench.runs(1), "design.csv")
    for address, message in ("", "is empty"), ("pigeon://127.0.0.1", "cannot reach"):
        words = ["run", "design.csv", "--command", "echo 1", "--scheduler", address, "-o", "o.csv"]
        ended = CliRunner().invoke(main, words, catch_exceptions=False)
        assert ended.exit_code == 1 and message in ended.stderr.splitlines()[-1]
