import concurrent.futures
import multiprocessing
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.compilation import quick_options
from fgp_jax.studies.checkpoints import Checkpoint
from fgp_jax.studies.chunks import CompiledReplicate

KEYS = jax.random.split(jax.random.key(0), 23)
DRAWS = np.asarray(jax.vmap(jax.random.uniform)(KEYS))


def replicate(key):
    x = jax.random.normal(key, (3,))
    halvings = jax.lax.while_loop(lambda k: x @ x * 0.5**k > 0.01, lambda k: k + 1, 0)
    return {"x": x, "more": (halvings, x[0] > 0, 2.5)}


def assert_same(results, expected):
    assert jax.tree.structure(results) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13, strict=True)


def through_python(function):
    """A replicate that hands its uniform draw to `function` while it runs."""
    result = jax.ShapeDtypeStruct((), np.float32)
    return lambda key: jax.pure_callback(
        lambda u: np.float32(function(float(u))), result, jax.random.uniform(key).astype("float32")
    )


@pytest.mark.parametrize("chunk_size", [None, 1, 5, 1000])
def test_any_chunk_size_gives_vmaps_result_and_compiles_once(chunk_size, compilations):
    expected = jax.vmap(replicate)(KEYS)
    quick_options()  # asks XLA about an option, once in a process
    with compilations() as seen:
        assert_same(fgp.study(replicate, KEYS, chunk_size=chunk_size), expected)
    assert len(seen) == 1


@pytest.mark.parametrize("keys", [jax.random.key_data(KEYS), KEYS[:1]])
def test_plain_keys_and_a_single_key(keys):
    assert_same(fgp.study(replicate, keys), jax.vmap(replicate)(keys))


@pytest.mark.parametrize(("devices", "in_sequence"), [(1, True), (2, False)])
def test_one_device_and_an_accelerators_batches_give_the_same(devices, in_sequence):
    data = np.asarray(jax.random.key_data(KEYS))
    program = CompiledReplicate(replicate, None, data[0], jax.devices()[:devices], 30)
    program.in_sequence = in_sequence
    assert_same(program.run(data).leaves, jax.tree.leaves(jax.vmap(replicate)(KEYS)))


def test_a_callback_needs_no_vmap_method_on_an_accelerator_and_sees_no_padding():
    data, calls = np.asarray(jax.random.key_data(KEYS)), []
    nested = jax.jit(through_python(lambda u: calls.append(u) or 2 * u))
    program = CompiledReplicate(nested, None, data[0], jax.devices(), 30)
    program.in_sequence = False
    np.testing.assert_allclose(program.run(data).leaves[0], 2 * DRAWS, rtol=1e-6)
    assert len(calls) == len(KEYS)


def test_large_results_come_in_short_chunks():
    program = CompiledReplicate(
        lambda key: jnp.zeros(2**20), None, np.zeros(2, np.uint32), jax.devices()
    )
    assert program.capacity * 8 * 2**20 <= 32 * 2**20


def test_a_changed_closure_is_not_served_from_a_cache():
    scale = [1.0]

    def scaled(key):
        return scale[0] * jax.random.uniform(key)

    fgp.study(scaled, KEYS)
    scale[0] = 2.0
    np.testing.assert_allclose(fgp.study(scaled, KEYS), 2 * DRAWS)


def test_failed_fits_are_reported_and_spoil_no_other():
    space = fgp.Space({"x": (0, 1)})

    def fitted(key):
        runs = fgp.random_runs(key, space, 6)
        y = jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, jnp.sin(5 * runs["x"]))
        return fgp.fit(key, runs, y, fgp.paper_model(), fixed={"ranges": {"x": 0.3}})

    with pytest.warns(fgp.ReplicateWarning, match="of 23 replicates failed") as caught:
        models = fgp.study(fitted, KEYS)
    assert caught[0].message.indices == tuple(np.flatnonzero(DRAWS < 0.2))
    assert caught[0].filename == __file__
    best = DRAWS.argmax()
    assert models.log_likelihood[best] == pytest.approx(fitted(KEYS[best]).log_likelihood)


def test_a_replicate_that_raises_is_blank_and_is_tried_again_on_resuming(tmp_path):
    calls, broken = [], [True]

    def solver(u):
        calls.append(u)
        if broken[0] and u < 0.2:
            raise RuntimeError("the solver diverged")
        return u

    with pytest.warns(fgp.ReplicateWarning, match="the solver diverged"):
        results = fgp.study(through_python(solver), KEYS, checkpoint=tmp_path)
    np.testing.assert_allclose(results, np.where(DRAWS < 0.2, np.nan, DRAWS), rtol=1e-6)
    broken[0], calls[:] = False, []
    results = fgp.study(through_python(solver), KEYS, checkpoint=tmp_path)
    np.testing.assert_allclose(results, DRAWS, rtol=1e-6)
    assert len(calls) == np.sum(DRAWS < 0.2)


KILLED = """
import os, signal, sys, jax, numpy as np, fgp_jax as fgp
folder, devices, last = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
fgp.setup(devices=devices)
calls = []
def count(u):
    calls.append(u)
    if len(calls) == last:
        os.kill(os.getpid(), signal.SIGKILL)
    return u
def replicate(key):
    u = jax.random.uniform(key)
    jax.debug.callback(count, u)
    return u
results = fgp.study(
    replicate, jax.random.split(jax.random.key(0), 23), chunk_size=4, checkpoint=folder
)
print(len(calls), *results)
"""


@pytest.mark.slow
def test_a_killed_study_resumes_on_another_number_of_devices(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-c", KILLED, tmp_path, *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=300)

    assert run("1", "11").returncode == -signal.SIGKILL
    calls, *results = map(float, run("2", "0").stdout.split())
    assert calls == 23 - 8
    np.testing.assert_array_equal(results, DRAWS)


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    def weighted(weights, name="score"):
        return lambda key: {name: jax.random.normal(key, (5000,)) @ weights}

    weights = np.linspace(0, 1, 5000)
    changed = np.where(np.arange(5000) == 2500, 0.0, weights)
    first = fgp.study(weighted(weights), KEYS, checkpoint=tmp_path)
    files = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    for other in (weighted(changed), weighted(weights, "error"), replicate):
        with pytest.raises(fgp.InputError, match="another replicate function"):
            fgp.study(other, KEYS, checkpoint=tmp_path)
    with pytest.raises(fgp.InputError, match="other keys"):
        fgp.study(weighted(weights), KEYS[::-1], checkpoint=tmp_path)
    assert_same(fgp.study(weighted(weights), KEYS, checkpoint=tmp_path), first)
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_a_checkpoint_of_release_1_resumes_after_an_upgrade(tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    # The folder holds uniform draws, so these results can only have come from it.
    with pytest.warns(UserWarning, match="resuming a checkpoint that fgp_jax 1.0.0"):
        results = fgp.study(jax.random.normal, KEYS, checkpoint=tmp_path)
    np.testing.assert_array_equal(results, DRAWS)
    with pytest.raises(fgp.InputError, match="other names or shapes"):
        fgp.study(replicate, KEYS, checkpoint=tmp_path)


def test_fitted_models_in_a_checkpoint_of_release_1_1_predict_what_they_did(tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1_1"), tmp_path, dirs_exist_ok=True)
    space = fgp.Space({"a": (0, 1)}, {"f": fgp.Curve(4)})
    runs = fgp.Runs.from_unit(space, np.arange(1, 66).reshape(13, 5) ** 2 * 0.618 % 1)
    spec = fgp.paper_model(weighted=True, nugget="estimate", starts=1)

    # The folder's models were fitted to other outputs, so they can only have come from it.
    def fitted(key):
        return fgp.fit(key, runs[:10], jax.random.normal(key, (10,)), spec)

    with pytest.warns(UserWarning, match="resuming a checkpoint that fgp_jax 1.1.0"):
        models = fgp.study(fitted, KEYS[:3], checkpoint=tmp_path)
    for row, expected in enumerate(np.loadtxt(tmp_path / "predictions.txt")):
        found = fgp.predict(jax.tree.map(lambda leaf, row=row: leaf[row], models), runs[10:])
        np.testing.assert_allclose([*found.mean, *found.std], expected, rtol=1e-9)


def test_damaged_chunks_are_run_again(tmp_path):
    expected = fgp.study(replicate, KEYS, chunk_size=5, checkpoint=tmp_path)
    for path, length in zip(sorted(tmp_path.iterdir()), (0, 3, 300), strict=False):
        path.write_bytes(path.read_bytes()[:length])
    assert_same(fgp.study(replicate, KEYS, checkpoint=tmp_path), expected)


def test_a_chunk_with_any_bit_flipped_is_left_out_or_read_right(tmp_path):
    data, values = np.asarray(jax.random.key_data(KEYS)), np.arange(2 * 999.0).reshape(2, 999)
    program = CompiledReplicate(lambda key: jnp.zeros(999), None, data[0], jax.devices())
    store = Checkpoint(tmp_path, program, data)
    store.save(np.array([4, 5]), [values])
    (path,) = tmp_path.iterdir()
    whole, start = path.read_bytes(), path.read_bytes().index(values.tobytes())
    assert len(list(store.load())) == 1
    # Each byte of the headers and the index, but only the first of the values.
    for place in *range(start + 8), *range(start + values.nbytes, len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        for rows, (leaf,) in store.load():
            assert rows.tolist() == [4, 5] and np.array_equal(leaf, values)


@pytest.mark.slow
def test_workers_draw_with_the_callers_settings_and_keep_none():
    def draw(key):
        return jax.random.uniform(key, (2,)) + jax.random.uniform(jax.random.key(1))

    usual, context = fgp.study(draw, KEYS), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        for setting in jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
            with setting:
                expected = fgp.study(draw, KEYS)
                assert not np.allclose(expected, usual)
                assert_same(fgp.study(draw, KEYS, executor=pool), expected)
        assert_same(fgp.study(draw, KEYS, executor=pool), usual)


def test_a_fresh_worker_process_computes_a_closure_in_float64(tmp_path):
    tiny = jnp.array(1 + 1e-12)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        results = fgp.study(
            lambda key: tiny * jax.random.uniform(key), KEYS, executor=pool, checkpoint=tmp_path
        )
    np.testing.assert_array_equal(results, (1 + 1e-12) * DRAWS)
    assert len(list(tmp_path.iterdir())) == 23


def test_executors_and_functions_that_cannot_work_are_refused():
    fork, lock = multiprocessing.get_context("fork"), threading.Lock()
    with (
        concurrent.futures.ProcessPoolExecutor(1, mp_context=fork) as pool,
        pytest.raises(fgp.InputError, match="spawn"),
    ):
        fgp.study(replicate, KEYS, executor=pool)
    with (
        concurrent.futures.ThreadPoolExecutor(1) as pool,
        pytest.raises(fgp.InputError, match="cannot be sent"),
    ):
        fgp.study(lambda key: lock.locked(), KEYS, executor=pool)


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_counts_replicates_unless_it_is_turned_off(terminal, progress):
    with terminal() as screen:
        fgp.study(jax.random.uniform, KEYS, progress=progress)
    assert "23/23" in screen.getvalue() if progress else not screen.getvalue()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgp.study(replicate, KEYS[0]), r"got shape \(\)"),
        (lambda: fgp.study(replicate, KEYS[:0]), "one or more"),
        (lambda: fgp.study(replicate, 100), "got int"),
        (lambda: fgp.study(KEYS, replicate), "must be a function"),
        (lambda: fgp.study(lambda key: None, KEYS), "returned nothing"),
        (lambda: fgp.study(lambda key: {"a": "text"}, KEYS), "got str"),
        (lambda: fgp.study(lambda key: key, KEYS), "got a random key"),
        (lambda: fgp.study(replicate, KEYS, chunk_size=0), "chunk_size"),
        (lambda: fgp.study(replicate, KEYS, checkpoint=__file__), "is a file"),
        (lambda: fgp.study(replicate, KEYS, executor=4), "get_executor"),
        (lambda: jax.jit(lambda keys: fgp.study(replicate, keys))(KEYS), "under jit"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fgp.InputError, match=message):
        call()
