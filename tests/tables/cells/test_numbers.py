import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.tables.cells.values import parse_column, readings


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.0D+03", 1000),
        ("-.5d-1", -0.05),
        ("0.1234-101", 0.1234e-101),
        ("5.", 5),
        ("1,5E3", 1500),
        ("0,125", 0.125),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1\u00a0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("\u22124.25", -4.25),
        ("\uff11\uff0e\uff15", 1.5),
    ],
)
def test_spellings(cell, value):
    assert set(readings(cell).values()) == {value}


@pytest.mark.parametrize(
    "cell", ["1_0", "10²", "½", "1 2", "1.2.3", "e5", "5%", "(4)", "1-2", "0x1"]
)
def test_what_is_no_number(cell):
    assert parse_column([cell], ".").text.all()


def test_the_quick_path_agrees_with_the_careful_one():
    random = np.random.default_rng(0)
    for _ in range(3000):
        cells = ["".join(random.choice(list("0011223.,-e"), random.integers(6))) for _ in range(2)]
        for mark in (".", ",", None):
            quick, careful = parse_column(cells, mark), parse_column([*cells, "word"], mark)
            np.testing.assert_array_equal(
                quick.values, careful.values[:2], err_msg=f"{cells} {mark}"
            )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y\n1.234,1\n2.345,2", [1.234, 2.345]),
        ("x;y\n1,234;1\n2,345;2", [1.234, 2.345]),
        ("x;y\n1.234;0.5\n2.345;2", [1.234, 2.345]),
        ("x;y\n1.234;0,5\n2.5;2", [1.234, 2.5]),
        ("x\ty\n1,234\t0,5\n2,345\t2", [1.234, 2.345]),
        ('x,y\n"1,234",0.5\n950,2', [1234, 950]),
        ("x;y\n1.234;0,5\n950;2", [1234, 950]),
    ],
)
def test_three_digits_after_a_mark_follow_the_column_and_then_the_file(read, text, expected):
    data = read(text, output="y")
    np.testing.assert_array_equal(data.runs["x"], expected)
    assert ("as 1234" in " ".join(data.notices)) == (expected[0] == 1234)


@pytest.mark.parametrize(
    ("text", "point", "comma"), [("x\ty\n1,234\t1", 1234, 1.234), ("x;y\n1.234;1", 1.234, 1234)]
)
def test_a_mark_that_nothing_decides_is_asked_for(read, text, point, comma):
    with pytest.raises(fgp.InputError, match="row 2, column 'x'.*--decimal"):
        read(text, output="y")
    assert read(text, output="y", decimal=".").runs["x"] == [point]
    assert read(text, output="y", decimal=",").runs["x"] == [comma]
