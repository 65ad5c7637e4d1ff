"""Files that each release wrote. Never write them again: later releases must open these."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import fgp_jax as fgp

FOLDER = Path(__file__).with_name("version1")
VERSION_3 = sorted(FOLDER.with_name("version3").glob("*.fgp"))
EXPECTED = json.loads((FOLDER / "predictions.json").read_text())


@pytest.mark.parametrize("kind", ["paper", "automatic", "hand_built", "posterior"])
def test_a_version_1_file_predicts_as_it_did(kind):
    model, expected = fgp.load(FOLDER / f"{kind}.fgp"), EXPECTED[kind]
    prediction = fgp.predict(model, fgp.Runs.from_matrix(model.space, expected["runs"]))
    np.testing.assert_allclose(prediction.mean, expected["mean"], atol=1e-6)
    np.testing.assert_allclose(prediction.std, expected["std"], rtol=1e-3)
    np.testing.assert_allclose(list(model.ranges.values()), expected["ranges"])
    assert isinstance(model, fgp.Posterior) == (kind == "posterior")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["automatic", "posterior", "summary", "several", "condensed"])
def test_a_version_2_file_predicts_as_it_did(kind):
    folder = FOLDER.with_name("version2")
    model = fgp.load(folder / f"{kind}.fgp")
    expected = json.loads((folder / "predictions.json").read_text())[kind]
    prediction = fgp.predict(model, fgp.Runs.from_matrix(model.space, expected["runs"]))
    prediction = prediction["history"] if kind == "several" else prediction
    np.testing.assert_allclose(prediction.mean, expected["mean"], atol=1e-6)
    np.testing.assert_allclose(prediction.std, expected["std"], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("path", VERSION_3, ids=lambda path: path.stem)
def test_a_version_3_file_predicts_as_it_did(path):
    model = fgp.load(path)
    expected = json.loads(path.with_name("predictions.json").read_text())[path.stem]
    prediction = fgp.predict(model, fgp.Runs.from_matrix(model.space, expected["runs"]))
    prediction = prediction["history"] if path.stem == "several" else prediction
    np.testing.assert_allclose(prediction.mean, expected["mean"], atol=1e-5)
    np.testing.assert_allclose(prediction.std, expected["std"], rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["posterior", "summary", "several"])
def test_saving_a_version_2_model_again_keeps_the_names_of_the_format(kind, tmp_path):
    released = FOLDER.with_name("version2") / f"{kind}.fgp"
    fgp.save(fgp.load(released), tmp_path / "again.fgp")
    with np.load(released) as old, np.load(tmp_path / "again.fgp") as new:
        new_keys = {"version", "approximation", "states"}  # what version 3 has changed

        def kept(entries):  # version 3 also leaves out labels that are empty
            return {k: v for k, v in entries.items() if k not in new_keys and v not in ([], {})}

        first, second = (json.loads(each["model.json"], object_hook=kept) for each in (old, new))
        assert first == second
        changed = re.compile("fitted/stepper/|states/|numbers$|mix/|bands/(even|growth|origin)$")
        assert all(changed.search(name) for name in set(old) ^ set(new))
        for name in set(old) & set(new) - {"model.json"}:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-12, err_msg=name)
    before, after = (
        jax.tree.leaves(fgp.predict(model, model.runs[:3]))
        for model in map(fgp.load, (released, tmp_path / "again.fgp"))
    )
    for one, other in zip(before, after, strict=True):
        np.testing.assert_allclose(other, one, atol=1e-9)
