import pickle

import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp


def column(cells):
    return "x;y\n" + "".join(f"{cell};{k}.5\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.3%", "5 %", "0"], [0.123, 0.05, 0]),
        (["1.2 mm", "3mm"], [1.2, 3]),
        (["1,5\u00a0m/s", "-2e1 m/s"], [1.5, -20]),
        (["20\u00b0C", "35 \u00b0C"], [20, 35]),
        (["$1,200.50", "$3"], [1200.5, 3]),
        (["True", "FALSE", "true"], [1, 0, 1]),
        (["01:30", "1:00:02.5"], [90, 3602.5]),
    ],
)
def test_a_column_with_one_unit_is_numbers(read, cells, values):
    data = read(column(cells), output="y")
    np.testing.assert_allclose(data.runs["x"], values)
    assert data.notices[0].startswith("Read 'x' as")


@pytest.mark.parametrize("cells", [["1 mm", "2 cm"], ["5%", "0.1"], ["304L", "316L"]])
def test_other_columns_are_never_numbers(read, cells):
    with pytest.raises(fgp.InputError, match="row 2, column 'x'.* is not a number"):
        read(column(cells), output="x")


def test_a_data_frame_may_hold_truths_and_durations():
    frame = pd.DataFrame({"oiled": [True, False], "hold": pd.to_timedelta([90, 0.5], "s")})
    with pytest.warns(fgp.TableWarning, match="Read '"):
        assert fgp.read_table(frame).runs.matrix.tolist() == [[90, 1], [0.5, 0]]


@pytest.mark.parametrize(
    "form",
    [
        "f@{} [kN]",
        "f@{}s",
        "f @ {} s (kN)",
        "f@t={}",
        "f_{}ms",
        "f_{}_ms",
        "f{}min",
        "f ({} s)",
        "f_{}s [N]",
    ],
)
def test_a_unit_may_follow_t(read, form):
    t = np.arange(0, 60, 10)
    samples = np.random.default_rng(0).random((3, 6))
    rows = [map(form.format, t), *(map(str, row) for row in samples)]
    data = read("\n".join(map(",".join, rows)))
    assert data.runs.space.names == ("f",)
    np.testing.assert_allclose(data.runs.curve("f", t), samples)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x\n1 mm\n2 mm", "x\n1 cm", "'x' is in cm, but was in mm"),
        ("x\nmm\n1\n2", "x [m]\n1", "'x' is in m, but was in mm"),
        ("f@0 [kN],f@1 [kN]\n1.5,2.5", "f@0 [N],f@1 [N]\n1.5,2.5", "'f' is in N, but was in kN"),
        ("f@0s,f@1s\n1,2", "f@0ms,f@1000ms\n1,2", "the t of 'f' is in ms, but was in s"),
    ],
)
def test_a_later_table_must_keep_the_units(read, old, new, message):
    space = pickle.loads(pickle.dumps(read(old).runs.space))
    read(old, space=space)
    with pytest.raises(fgp.InputError, match=message):
        read(new, space=space)


def test_a_name_needs_no_unit_to_be_found(read):
    assert read("x [mm] angle (deg)\n1.5 2.5", output="angle").output == "angle (deg)"
