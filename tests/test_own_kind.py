"""A kind of model that the package does not know, written with its public names alone."""

import dataclasses

import jax
import numpy as np
import pytest

import fgp_jax as fgp

KEY, SPACE = jax.random.key(0), fgp.Space({"a": (0, 1), "b": (0, 1)})


def simulate(runs):
    return 1 + 2 * np.asarray(runs["a"]) - np.asarray(runs["b"])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plane(fgp.Surrogate):
    runs: fgp.Runs
    y: np.ndarray
    kind = "plane"

    def predict(self, new, *, observation=False, quantiles=None):
        known, asked = (np.c_[np.ones(len(each)), each.matrix] for each in (self.runs, new))
        return fgp.Prediction(asked @ np.linalg.lstsq(known, self.y)[0], np.zeros(len(new)))

    def sample_paths(self, key, new, n=1, *, observation=False):
        return np.tile(self.predict(new).mean, (n, 1))

    def update(self, runs, y, *, noise_variance=None):
        return Plane(self.runs.append(runs), np.append(self.y, y))

    def refit(self, key, rows):
        return Plane(self.runs[rows], self.y[rows])

    def describe(self, *, details=False):
        return f"A plane through {len(self.y)} runs"

    def stored(self):
        return fgp.Stored({}, {"runs": self.runs.matrix, "y": self.y})

    @classmethod
    def restored(cls, archive, document, members):
        runs = fgp.Runs.from_matrix(SPACE, archive.array("runs", (None, 2)))
        return cls(runs, archive.array("y", (len(runs),)))


RUNS, NEW = (fgp.Runs.from_unit(SPACE, np.random.default_rng(n).random((n, 2))) for n in (12, 5))
MODEL = Plane(RUNS, simulate(RUNS))


def test_the_functions_of_a_model_serve_it():
    np.testing.assert_allclose(fgp.predict(MODEL, NEW).mean, simulate(NEW))
    np.testing.assert_allclose(fgp.cross_validate(KEY, MODEL).mean, MODEL.y)
    assert fgp.sample_paths(KEY, MODEL, NEW, 3).shape == (3, 5)
    assert str(fgp.update(MODEL, NEW, simulate(NEW))) == "A plane through 17 runs"
    assert fgp.notices(MODEL) == []
    with pytest.raises(fgp.InputError, match="needs a model of one number"):
        fgp.covariance(MODEL, NEW)


def test_it_survives_saving_if_its_class_is_given(tmp_path):
    fgp.save(MODEL.labelled("lift"), tmp_path / "plane.fgp")
    loaded = fgp.load(tmp_path / "plane.fgp", parts=[Plane])
    np.testing.assert_allclose(fgp.predict(loaded, NEW).mean, simulate(NEW))
    assert loaded.labels.output == "lift"
    with pytest.raises(fgp.InputError, match="pass its class"):
        fgp.load(tmp_path / "plane.fgp")
