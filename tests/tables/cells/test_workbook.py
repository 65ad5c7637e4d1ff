import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fgp_jax as fgp

BODY = [[0.5, 1, 2, 4, 7, 9, 3.5], [0.25, 2, 1, 0, 5, 3, 4.5]]


def workbook(rows, merged=()):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(saved)
    return saved.getvalue()


def text(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


def assert_two_curves(data):
    assert data.runs.space.names == ("x", "f", "g") and data.y.tolist() == [3.5, 4.5]
    np.testing.assert_allclose(data.runs.curve("f", [0, 5, 10]), np.array(BODY)[:, 1:4], atol=1e-12)
    np.testing.assert_allclose(data.runs.curve("g", [0, 2]), np.array(BODY)[:, 4:6])


UPPER, LOWER = ["x", "f [kN]", "", "", "g", "", "y"], ["", 0, 5, 10, 0, 2, ""]
STACKED = {
    "merged": workbook([["Trials"], UPPER, LOWER, *BODY], ["A1:G1", "A2:A3", "B2:D2", "G2:G3"]),
    "as text": text([UPPER, LOWER, *BODY]),
    "repeated": text([list("xfffggy"), ["mm", "0 s", "5 s", "10 s", "0 s", "2 s", "deg"], *BODY]),
    "scalars below": text([["", "f", "", "", "g", "", ""], ["x", 0, 5, 10, 0, 2, "y"], *BODY]),
}


@pytest.mark.parametrize("content", STACKED.values(), ids=STACKED)
def test_names_above_and_times_below_are_curves(read, content):
    data = read(content, output="y")
    assert_two_curves(data)
    assert_two_curves(read(content, output="y", space=data.runs.space))


def test_so_are_two_levels_of_a_data_frame():
    frame = pd.DataFrame(BODY, columns=pd.MultiIndex.from_arrays([list("xfffggy"), LOWER]))
    assert_two_curves(fgp.read_table(frame, output="y"))


def test_a_title_above_wavelengths_names_no_curve(read):
    data = read(
        text([["Spectra"], [*range(900, 940, 2), "y"], range(21), range(1, 22)]), output="y"
    )
    assert data.runs.space.names == ("curve",)


def test_a_merged_value_is_in_each_row(read):
    rows = [["a", "b", "y"], [0.5, 7, 1], [None, None, 2], [0.25, None, 3], [0.75, None, 4]]
    data = read(workbook(rows, ["A2:A3", "B2:B4", "A5:B5"]), output="y")
    assert data.runs.matrix.tolist() == [[0.5, 7], [0.5, 7], [0.25, 7], [0.75, 0.75]]


def test_durations_are_seconds(read):
    rows = [["hold"], [datetime.time(0, 1, 30, 500000)], [datetime.timedelta(hours=25)]]
    assert read(workbook(rows)).runs["hold"].tolist() == [90.5, 90000]


@pytest.mark.parametrize("computed", [False, True])
def test_the_zero_of_a_formula_counts_only_if_it_was_computed(read, computed):
    saved = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(workbook([["x", "y"], [0.5, "=A2*0"], [3, 0], [2, 4]])))
    with zipfile.ZipFile(saved, "w") as archive:
        for name in source.namelist():
            part = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", source.read(name))
            archive.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if computed else part)
    data = read(saved.getvalue(), output="y")
    assert data.y.tolist() == ([0, 0, 4] if computed else [0, 4])
    assert ("no saved value in B2," in data.notices[0]) != computed
