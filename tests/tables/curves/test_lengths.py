import numpy as np
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")


def pulses(ends, points=21, start=0.0, **options):
    """A force that goes from 0 to 100 and back, in runs that end at these t."""
    unit = np.linspace(0, 1, points)
    values = {"force": [400 * unit * (1 - unit)] * len(ends)}
    return fgp.read_arrays(values, {"force": [start + unit * end for end in ends]}, **options)


@pytest.mark.parametrize("shortest", [3, 6, 9, 9.5])
def test_runs_of_different_lengths_are_refused_with_the_remedy(shortest):
    with pytest.raises(fgp.InputError, match="differ in length. In run 1.*--lengths rescale"):
        pulses([10, shortest, 9.9])


def test_empty_cells_at_the_end_of_a_row_are_a_shorter_run(read, wide):
    samples = np.ones((3, 11))
    samples[1, 8:] = np.nan
    with pytest.raises(fgp.InputError, match="In row 3 it goes from t = 0 to 7"):
        read(wide(np.arange(11.0), samples))


def test_less_than_a_step_is_continued_aloud_and_within_the_values_seen():
    data = pulses([10, 9.6, 9.8])
    assert "stops short" in data.notices[0]
    assert data.runs.curve("force", np.linspace(0, 10, 99)).min() > -5  # its slope gives -17


def test_rescaled_time_has_the_duration_as_a_scalar_in_new_runs_too():
    data, unit = pulses([10, 3, 6], lengths="rescale"), np.linspace(0, 1, 7)
    new = pulses([4.5], points=30, start=2, space=data.runs.space)
    assert data.runs["duration of force"].tolist() == [10, 3, 6]
    assert new.runs["duration of force"].tolist() == [4.5]
    for runs in (data.runs, new.runs, data.resized({"force": 5}).runs):
        np.testing.assert_allclose(runs.curve("force", unit)[0], 400 * unit * (1 - unit), atol=1e-9)


@pytest.mark.parametrize("samples", [None, 9])
def test_rescaled_runs_that_we_write_read_back(samples):
    runs = pulses([10, 3, 6], lengths="rescale").runs
    again = fgp.read_table(fgp.to_frame(runs, samples=samples), space=runs.space)
    np.testing.assert_allclose(again.runs.matrix, runs.matrix, atol=1e-9)


def test_a_curve_is_held_when_asked_and_in_new_runs_too():
    space = pulses([10, 6], points=101, lengths="hold").runs.space
    new = pulses([5], points=101, space=space).runs
    np.testing.assert_allclose(new.curve("force", [2.5, 7, 10]), [[100, 0, 0]], atol=0.5)
    with pytest.raises(fgp.InputError, match="only for a model that was fitted so"):
        pulses([5], space=space, lengths="rescale")


def test_numbered_samples_keep_their_duration_in_a_later_table(read):
    rows = [[f"force_{k}" for k in range(20)], ["1"] * 20, ["2"] * 12 + [""] * 8]
    text = "\n".join(map(",".join, rows))
    space = read(text, lengths="rescale").runs.space
    assert read(text, space=space).runs["duration of force"].tolist() == [19, 11]


def scans(runs, t):
    """Curves with four degrees of freedom, as a function of t that is known everywhere."""
    weights = np.random.default_rng(0).normal(size=(runs, 4))
    return weights @ np.cos(np.pi * np.arange(4)[:, None] * t)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-3), (0.02, 0.15)])
def test_short_gaps_at_either_end_are_filled_from_the_other_runs(noise, tolerance):
    t = np.linspace(0, 1, 50)
    seen = scans(30, t) + noise * np.random.default_rng(1).normal(size=(30, 50))
    seen[::3, :10] = seen[::4, -7:] = seen[3, 20:23] = np.nan
    data = fgp.read_arrays({"scan": seen}, {"scan": t}, sizes={"scan": 16})
    np.testing.assert_allclose(data.runs.curve("scan", t), scans(30, t), atol=tolerance + 2e-3)
    assert "run 0, run 3, run 4" in data.notices[1] and "15 complete runs" in data.notices[1]


def test_ends_are_filled_on_the_runs_own_grids():
    t = np.linspace(0, 1, 50)
    grids = [np.linspace(0.15 * (run % 3 == 0), 1, 60 + run) for run in range(20)]
    seen = [scans(20, grid)[run] for run, grid in enumerate(grids)]
    runs = fgp.read_arrays({"scan": seen}, {"scan": grids}, sizes={"scan": 16}).runs
    np.testing.assert_allclose(runs.curve("scan", t), scans(20, t), atol=0.03)


@pytest.mark.parametrize("ends", [[10] * 8 + [8, 8.5, 9], [10] * 4 + [9] * 4 + [8] * 4])
def test_runs_that_are_a_little_shorter_are_still_refused(ends):
    with pytest.raises(fgp.InputError, match="differ in length"):
        pulses(ends)


def test_one_new_run_that_starts_late_is_continued_aloud():
    space, t = fgp.Space(curves={"f": fgp.Curve(5, bounds=(0, 2))}), np.linspace(0.1, 1, 40)
    data = fgp.read_arrays({"f": [1 + t]}, {"f": t}, space=space)
    assert "stops short" in data.notices[0]
    np.testing.assert_allclose(data.runs.curve("f", [0.0]), 1, atol=1e-6)
