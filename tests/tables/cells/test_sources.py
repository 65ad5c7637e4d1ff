import io
import zipfile

import numpy as np
import openpyxl
import pytest

import fgp_jax as fgp
from fgp_jax.tables import limits

HEADER = ["sheet width", "force@0", "force@0.5", "force@1", "y"]
BODY = [[1.25, 1200.5, 1300.25, 0.125, 3.5], [0.875, 1100.5, 1350, 0.5, -4.25], [2, 1000, 7, 8, 5]]
ROWS = [HEADER, *BODY]
SPACE = fgp.Space({"sheet width": (0, 2)}, {"force": fgp.Curve(3, 2, (0, 2000))})


def text(rows=ROWS, separator=",", form="{}"):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in rows)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


NUMBERED = [[str(i), *row] for i, row in enumerate(BODY, start=1)]
SAVED = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf16 tabs": text(separator="\t").encode("utf-16"),
    "utf16 unmarked": text().encode("utf-16-be"),
    "cp1252": ("Meßreihe\n" + text()).encode("cp1252"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "decimal commas": text(separator=";").replace(".", ","),
    "quoted decimal commas": text(form='"{}"').replace(".", ","),
    "excel's hint": "sep=;\n" + text(separator=";"),
    "quoted and spaced": text(separator=", ", form='"{}"'),
    "case and spaces": text([["Sheet_Width ", "FORCE@0", " Force @ 0.5", "force@1", "Y"], *BODY]),
    "reversed": text([row[::-1] for row in ROWS]),
    "titles": "Press trials, May\n\nOperator,B,Shift,2\n" + text(),
    "groups and units": text([list("ABCDE"), HEADER, ["mm", "kN", "kN", "kN", "deg"], *BODY]),
    "empty rows and columns": text([["", *row[:2], "", *row[2:], ""] for row in ROWS]) + ",,\n\n",
    "pandas index": text([["", *HEADER], *NUMBERED]),
    "pandas index saved twice": text([["Unnamed: 0", *HEADER], *NUMBERED]),
    "r row names": text([HEADER], " ", '"{}"') + text(NUMBERED, " "),
    "numpy": "# " + text(),
    "fortran": text([["sheet_width", *HEADER[1:]]], "  ")
    + text(BODY, " ", "{:15.7E}").replace("E", "D"),
    "joined files": text(ROWS[:2]) + "# second batch\n" + text([HEADER, *BODY[1:]]),
    "totals": text([["run", *HEADER], *NUMBERED, ["Mean", 1, 2, 3, 4, 5]]),
    "xlsx": workbook(notes=[["Read me"]], data=[["Trials"], [], *ROWS]),
    "xlsx of text": workbook(data=[[str(cell).replace(".", ",") for cell in r] for r in ROWS]),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, content):
    declared, inferred = read(content, output="y", space=SPACE), read(content, output="y")
    np.testing.assert_allclose(declared.runs.matrix, np.array(BODY)[:, :4], rtol=1e-11)
    np.testing.assert_array_equal(inferred.y, np.array(BODY)[:, 4])
    np.testing.assert_array_equal(inferred.runs.matrix, read(text(), output="y").runs.matrix)


def test_one_column_with_decimal_commas(read):
    np.testing.assert_array_equal(read("wall width\n1,5\n2,25\n").runs["wall width"], [1.5, 2.25])


def test_a_code_page_is_told_by_the_names_asked_for_or_else_guessed_aloud(read):
    saved = "сила,угол\n1,2\n".encode("cp1251")
    assert read(saved, output="угол").runs.space.names == ("сила",)
    assert read(saved, encoding="cp1251").runs.space.names == ("сила", "угол")
    assert "is not UTF-8" in read(saved).notices[0]


def test_a_short_row_is_pointed_out(read):
    assert (
        "another number of cells than the header (3)" in read("x,y\n1,2\n3", output="y").notices[0]
    )


def test_the_sheet_can_be_named_and_a_guess_is_announced(read):
    saved = workbook(May=[["x", "y"], [1, 2]], June=[["x", "y"], [3, 4]])
    assert read(saved, output="y", sheet="june").y == [4]
    assert "only the sheet 'May'" in read(saved, output="y").notices[0]


def test_formulas_that_were_never_computed_are_pointed_out(read):
    data = read(workbook(a=[["x", "y"], [1, "=A2*2"], [3, 4]]), output="y")
    assert "formulas with no saved value" in data.notices[0] and data.y == [4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        ("1,2\n3,4\n", "row 1: expected column names"),
        ("x,y\n1,2\n3,5,4\n5,6", "row 3: 3 cells under 2 names"),
        ('x,y,note\n1,2,"open\n3,4,b\n5,6,c\n', 'row 2: a quote \\("\\) is never closed'),
        (bytes(range(256)) * 9, "not a text file"),
        (text().encode("utf-16")[:-1], "not utf-16 text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as xlsx"),
        (workbook(a=ROWS)[:2000], "damaged"),
        (
            workbook(a=[["Title"], ["x", "y"], [1, 2], ["?!", 3]]),
            "row 4, column 'x': '\\?!' is not",
        ),
        ("," * limits.COLUMNS + "y\n1,2", "over the limit of 100,000 columns"),
        ("a," * 50_000 + "y\n" + "1,2\n" * 500, "over the limit of 20,000,000 cells"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(fgp.InputError, match=r"runs\.csv.*" + message):
        read(content, output="y")


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(fgp.InputError, match="over the limit of 268,435,456 bytes"):
        fgp.read_table(tmp_path / "huge.csv")


def test_a_workbook_is_limited_by_its_unpacked_size(read, monkeypatch):
    saved = io.BytesIO(workbook(a=ROWS))
    with zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(10**6))
    monkeypatch.setattr(limits, "TABLE_BYTES", 10**5)
    with pytest.raises(fgp.InputError, match="bytes when unpacked"):
        read(saved.getvalue())


@pytest.mark.parametrize("kind", ["clean", "decimal commas", "utf16 tabs", "totals", "xlsx"])
def test_damage_gives_a_result_or_an_input_error(read, kind):
    random, outcomes = np.random.default_rng(0), set()
    original = SAVED[kind] if isinstance(SAVED[kind], bytes) else SAVED[kind].encode()
    for _ in range(60):
        damaged = bytearray(original)
        for place in random.integers(len(damaged), size=2):
            damaged[place] = random.choice(list(b'",;\n\t @[]#e-.09\x00\xff'))
        try:
            outcomes.add(bool(np.isfinite(read(bytes(damaged), output="y").runs.matrix).all()))
        except fgp.InputError:
            outcomes.add("refused")
    assert "refused" in outcomes and False not in outcomes


def test_blanks_within_cells_separate_nothing(read):
    assert read("x,day,f\n1,13 May 2024,0.5\n3,14 May 2024,0.7\n").runs["f"].tolist() == [0.5, 0.7]


def test_a_comma_in_a_title_does_not_split_a_lone_column(read):
    data = read("Rig 4, May\ngap\n1,5\n2,25\n7\n", space=fgp.Space({"gap": (0, 9)}))
    assert data.runs["gap"].tolist() == [1.5, 2.25, 7]
