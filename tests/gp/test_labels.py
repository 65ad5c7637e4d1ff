import pickle

import jax
import numpy as np
import pytest

import fgp_jax as fgp
from tests.gp.problems import KEY, PAPER, RANGES, draw, simulate

IDS = tuple(f"T{i}" for i in range(28))


@pytest.fixture(scope="module")
def model():
    runs = draw()
    return fgp.fit(KEY, runs, simulate(runs), PAPER, fixed=RANGES)


def test_labels_survive_updating_saving_and_pickling(model, tmp_path):
    more = draw(2, seed=1)
    named = model.labelled("angle", IDS, {"f": (0.5, 2.0)})
    fgp.save(fgp.update(named, more, simulate(more)), tmp_path / "model.fgp")
    labels = pickle.loads(pickle.dumps(fgp.load(tmp_path / "model.fgp"))).labels
    assert (labels.output, labels.run(27), labels.run(28)) == ("angle", "T27", "#29")
    least = more.curve("f", np.linspace(0, 1, 1001)).min()
    assert labels.extents["f"] == pytest.approx((least, 2.0), abs=1e-3)
    assert named.labelled("force").labels.ids == IDS and not any(model.labels)


def test_labels_compile_nothing_and_never_come_from_another_model(model, compilations):
    same = jax.jit(lambda model: model)
    same(model.labelled("angle", IDS))
    with compilations() as seen:
        assert not any(same(model.labelled("force", IDS[::-1])).labels)
    assert not seen


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"output": 3}, "output's name"),
        ({"ids": "T1"}, "a list"),
        ({"ids": range(29)}, "29 ids for 28 runs"),
        ({"extents": {"a": (0, 1)}}, "is a scalar"),
        ({"extents": {"f": (1, 0)}}, "least, greatest"),
    ],
)
def test_bad_labels_are_refused(model, labels, message):
    with pytest.raises(fgp.InputError, match=message):
        model.labelled(**labels)
