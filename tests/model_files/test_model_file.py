import dataclasses
import io
import json
import zipfile

import jax
import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.model_files import process
from fgp_jax.models import number
from tests.gp.problems import KEY, RANGES, WEIGHTED, draw, simulate

RUNS, NEW = draw(), draw(20, seed=1)
OMEGA = {"omega": {"f": (2.0, 1.0), "g": (1.0, 1.0)}}


@dataclasses.dataclass(frozen=True)
class Cauchy(parts.Profile):
    power: float = 1.0

    def __call__(self, squared):
        return (1 + squared) ** -self.power


@pytest.fixture
def saved(tmp_path):
    model = fgp.fit(KEY, RUNS, simulate(RUNS), WEIGHTED, fixed=RANGES | OMEGA)
    fgp.save(model, tmp_path / "model.fgp")
    return model, tmp_path / "model.fgp"


def rewrite(path, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            if (content := changes.get(name, lambda same: same)(content)) is not None:
                archive.writestr(name, content)


def document(**changes):
    return {"model.json": lambda text: json.dumps(json.loads(text) | changes)}


def npy(array=None, shape=None):
    buffer = io.BytesIO()
    if array is None:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(buffer, header)
    else:
        np.save(buffer, array)
    return lambda _: buffer.getvalue()


def test_round_trip(saved):
    model, path = saved
    loaded = fgp.load(path)
    assert loaded.spec == model.spec and loaded.space == model.space and str(loaded) == str(model)
    for ours, theirs in zip(*map(jax.tree.leaves, (model, loaded)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_a_model_with_megabytes_of_ids_loads(saved):
    ids = tuple(f"{i}" + "x" * (17 * 2**20 // len(RUNS)) for i in range(len(RUNS)))
    fgp.save(saved[0].labelled(ids=ids), saved[1])
    assert fgp.load(saved[1]).labels.ids == ids


def test_save_refuses_what_load_would_and_keeps_the_old_file(saved):
    model, path = saved
    before = path.read_bytes()
    with pytest.raises(fgp.InputError, match=r"cannot save this model: .*NaN"):
        fgp.save(dataclasses.replace(model, y=np.nan * np.asarray(model.y)), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_outputs_share_the_limit_on_factors_and_predict_the_same(saved, monkeypatch):
    y = np.asarray(saved[0].y)
    models = fgp.fit(KEY, RUNS, {"a": y, "b": -y}, WEIGHTED, fixed=RANGES | OMEGA)
    fgp.save(models, saved[1])
    factor = max(leaf.nbytes for leaf in jax.tree.leaves(models["a"]))
    monkeypatch.setattr(number, "_MOST_FACTOR_BYTES", 1.5 * factor)
    loaded = fgp.load(saved[1])
    assert max(leaf.nbytes for leaf in jax.tree.leaves(loaded)) < factor
    ours, theirs = (fgp.predict(each, NEW)["b"] for each in (loaded, models))
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean, theirs.std], rtol=1e-5)


def test_running_out_of_memory_is_not_called_damage(saved, monkeypatch):
    def allocate(*_):
        return jax.numpy.zeros(2**57)

    monkeypatch.setattr(process, "_solved", allocate)
    with pytest.raises(MemoryError, match="too little memory"):
        fgp.load(saved[1])


def test_own_parts_load_only_when_they_are_given(tmp_path):
    spec = fgp.ModelSpec(kernel=parts.Radial(Cauchy(2.0)))
    fixed = RANGES | {"variance": 2.0}
    model = fgp.fit(KEY, RUNS, simulate(RUNS), spec, fixed=fixed, noise_variance=0.01)
    fgp.save(model, tmp_path / "own.fgp")
    with pytest.raises(fgp.InputError, match=r"parts=\[Cauchy\]"):
        fgp.load(tmp_path / "own.fgp")
    loaded = fgp.load(tmp_path / "own.fgp", parts=[Cauchy])
    np.testing.assert_allclose(fgp.predict(loaded, NEW).std, fgp.predict(model, NEW).std)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (document(version=99), "version 99.* upgrade"),
        (document(format="other"), "another kind of archive"),
        (document(spec={"part": "eval", "fields": {}}), "'eval' that is not built in"),
        (document(space={"scalars": [], "curves": [{"name": "f", "size": 10**9}]}), "limits"),
        ({"model.json": lambda _: "[" * 100_000}, "damaged"),
        ({"y.npy": lambda _: None}, "y.npy is missing"),
        ({"y.npy": npy(np.array([print], dtype=object))}, "not a whole array of float64"),
        ({"runs.npy": npy(shape=(10**12, 12))}, "not a whole array of float64"),
        ({"parameters/ranges.npy": npy(np.zeros((1, 3)))}, "has shape"),
        ({"parameters/ranges.npy": npy(np.full((1, 4), np.nan))}, "not finite"),
    ],
)
def test_altered_files_get_a_clear_error(saved, changes, message):
    rewrite(saved[1], changes)
    with pytest.raises(fgp.InputError, match=message):
        fgp.load(saved[1])


def test_compressed_members_are_never_inflated(saved):
    rewrite(saved[1], {}, zipfile.ZIP_DEFLATED)
    with pytest.raises(fgp.InputError, match="is compressed"):
        fgp.load(saved[1])


def test_cut_or_corrupted_files_never_load_as_another_model(saved):
    model, path = saved
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 1, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(fgp.InputError, match="not a model file"):
            fgp.load(path)
    refused = 0
    for position in rng.integers(len(whole), size=200):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :])
        try:
            loaded = fgp.load(path)
        except fgp.InputError:
            refused += 1
        else:
            np.testing.assert_allclose(fgp.predict(loaded, NEW).mean, fgp.predict(model, NEW).mean)
    assert refused > 100
