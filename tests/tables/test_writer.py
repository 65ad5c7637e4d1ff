import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fgp_jax as fgp

NAMES = ["=1+1", "<script>", "$a_b$", "-x", "@SUM(A1)", "'=kept", "a;=2", 'b,"c"', "θ[0]", "run"]
SPACE = fgp.Space(dict.fromkeys(NAMES, (-1, 1)), {"+f": fgp.Curve(4, 3, (-5, 5), (0, 0.7))})
RUNS = fgp.Runs.from_unit(SPACE, np.random.default_rng(0).random((5, SPACE.width)))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("samples", [None, 8, {"+f": [0, 0.1, 0.3, 0.5, 0.7]}])
def test_any_name_comes_back_as_typed(tmp_path, suffix, samples):
    fgp.write_table(RUNS, path := tmp_path / f"runs.{suffix}", samples=samples)
    np.testing.assert_allclose(
        fgp.read_table(path, space=SPACE).runs.matrix, RUNS.matrix, atol=1e-13
    )


def test_no_text_in_a_csv_is_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=1+1": ["=A1", " +cmd", "-1.5", None], "n": [-1.5, np.nan, 2, 3]})
    fgp.write_table(frame, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    expected = [["'=1+1", "n"], ["'=A1", "-1.5"], ["' +cmd", ""], ["-1.5", "2.0"], ["", "3.0"]]
    assert rows == expected


def test_a_workbook_stores_text_as_text(tmp_path):
    fgp.write_table(RUNS, tmp_path / "a.xlsx")
    header, first, *_ = openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows
    assert [cell.value for cell in header[: len(NAMES)]] == NAMES
    assert {cell.data_type for cell in header} == {"s"}
    assert {cell.data_type for cell in first} == {"n"}


def test_data_frames_both_ways():
    frame = fgp.to_frame(RUNS, samples=8)
    assert list(frame.columns[-8:-4]) == ["+f@0", "+f@0.1", "+f@0.2", "+f@0.3"]
    np.testing.assert_allclose(frame["+f@0.3"], RUNS.curve("+f", 0.3))
    back = fgp.read_table(frame.set_index("run"), space=SPACE).runs
    np.testing.assert_allclose(back.matrix, RUNS.matrix, atol=1e-13)
    prediction = fgp.Prediction(np.array([1.0]), np.array([2.0]))
    assert fgp.to_frame(prediction).to_dict("list") == {"mean": [1], "std": [2]}


def test_a_frames_fault_is_named_by_its_own_labels():
    frame = pd.DataFrame({"x": pd.array([1, None], "Int64"), "y": ["1,5", "2"]}, index=["a", "b"])
    with pytest.raises(fgp.InputError, match="row b, column 'x': the value is missing"):
        fgp.read_table(frame, output="y")
    assert fgp.read_table(frame[:1], output="y").y == [1.5]


def test_names_that_would_collide_are_refused():
    space = fgp.Space({"f[0]": (0, 1)}, {"f": fgp.Curve(1, 1)})
    with pytest.raises(fgp.InputError, match=r"two columns would be named 'f\[0\]'"):
        fgp.to_frame(fgp.Runs.from_unit(space, np.zeros((1, 2))))
