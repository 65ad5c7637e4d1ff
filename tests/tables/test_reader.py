import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.tables.writer import columns_of, write_columns

SPACE = fgp.Space({"x": (0, 9)}, {"f": fgp.Curve(2, 2, (0, 9), (0, 10))})


def test_what_we_write_reads_back_to_the_last_bit(tmp_path):
    runs = fgp.Runs.from_unit(SPACE, np.random.default_rng(0).random((20, 3)))
    write_columns(columns_of(runs), tmp_path / "design.csv")
    read = fgp.read_table(tmp_path / "design.csv", space=SPACE)
    np.testing.assert_array_equal(read.runs.matrix, runs.matrix)


def test_a_space_picks_its_columns_by_name_and_skips_the_rest(read):
    data = read("note,f@10,x,f@0,f@5,other\nb,3,7,1,2,?\na,0,8,4,2,\n", space=SPACE)
    np.testing.assert_allclose(data.runs.matrix, [[7, 1, 3], [8, 4, 0]], atol=1e-12)
    assert data.y is None


def test_the_results_of_a_solver_go_straight_in(read):
    data = read(
        "x,f[0],f[1],y,status,reason\n1,2,3,4,ok,\n5,6,7,,failed,exit 1\n8,9,1,2,ok,\n", output="y"
    )
    np.testing.assert_array_equal(data.runs.matrix, [[1, 2, 3], [8, 9, 1]])
    np.testing.assert_array_equal(data.y, [4, 2])
    said = " ".join(data.notices)
    assert "Left out 1 row of 3 whose output 'y' is missing: row 3." in said
    assert "'status' is not an input" in said
    assert "Assumed order 2, uniform knots and the domain [0, 1]" in said


def test_the_library_warns_of_rows_left_out(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,NA\n4,5\n")
    with pytest.warns(fgp.TableWarning, match="Left out 1 row") as caught:
        fgp.read_table(tmp_path / "a.csv", output="y")
    assert caught[0].filename == __file__


def test_ignored_columns_are_no_inputs(read):
    assert read("a,b,y\n1,2,3\n4,5,6", output="y", ignore=["a"]).runs.space.names == ("b",)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n\nca. 3,4\n5,6", {}, "row 4, column 'x': 'ca. 3' is not a number"),
        ("x,y\n1,2\n1_0,4\n5,6", {}, "row 3, column 'x': '1_0' is not a number"),
        ("x,y\n1,2\n,4\n5,6", {}, "row 3, column 'x': the value is missing"),
        ("x,y\n1,2\n3,1e999", {}, "row 3, column 'y': '1e999' is not finite"),
        ("x,y\n1,\n3,", {}, "no row has an output"),
        ("x,x,y\n1,2,3", {}, "2 columns are named 'x'"),
        ("x,yy\n1,2", {}, "unknown column 'y'; did you mean 'yy'"),
        ("x,y\n1,2", {"ignore": ["z"]}, "unknown column 'z'"),
        ("f[0],f[2],y\n1,2,3", {}, r"curve 'f' needs the columns f\[0\] to"),
        ("x,y\n1,2", {"space": SPACE}, "curve 'f' has no columns"),
        ("x,f@0,f@70,y\n1,2,3,4", {"space": SPACE}, "curve 'f'.*outside the domain"),
        ("x,y\n", {}, "at least one row"),
    ],
)
def test_a_fault_names_its_place_and_cause(read, text, options, message):
    with pytest.raises(fgp.InputError, match=r"runs\.csv.*" + message):
        read(text, output="y", **options)
