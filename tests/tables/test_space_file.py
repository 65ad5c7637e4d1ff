import pytest

import fgp_jax as fgp

TEXT = """[scalars]
thickness = [0.8, 1.6]

[curves.force]
size = 7
order = 4
bounds = [0, 250]
domain = [0, 70]
"""
SPACE = fgp.Space({"thickness": (0.8, 1.6)}, {"force": fgp.Curve(7, 4, (0, 250), (0, 70))})


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "space.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fgp.read_space(path)

    return read


def test_the_documented_file(read):
    assert read(TEXT) == SPACE


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("# 30 °C\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" = ", "\u00a0= "),
        TEXT.replace("[scalars]", "[Scalars]").replace("size = 7", "SIZE = 7.0"),
    ],
    ids=["bom", "utf16", "cp1252", "cr", "nbsp", "case"],
)
def test_a_file_as_people_save_it(read, content):
    assert read(content) == SPACE


def test_knots_and_constraints(read):
    more = 'knots = [10, 20, 50]\nmonotone = "Increasing"\nstart = 5\nend = 200\nmax_slope = 9'
    keys = {"monotone": "increasing", "start": 5, "end": 200, "max_slope": 9}
    expected = fgp.Curve(7, 4, (0, 250), (0, 70), knots=(10, 20, 50), **keys)
    assert read(TEXT + more).curve("force") == expected


def test_either_section_and_any_key_may_be_left_out(read):
    assert read("[curves.f]") == fgp.Space(curves={"f": fgp.Curve()})
    assert read("[scalars]\nx = [0, 1]") == fgp.Space({"x": (0, 1)})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bounds", "bound", r"\[curves.force\].*unknown key 'bound'; did you mean 'bounds'"),
        ("[scalars]", "[scalar]", "did you mean 'scalars'"),
        ("size = 7", "size = 3", r"\[curves.force\].*size \(3\) must be at least the order"),
        ("size = 7", "size =", "line 5"),
        ("size = 7", "size = 7000000000", "limit"),
        ("[0.8, 1.6]", "[1.6, 0.8]", "'thickness'.*reversed"),
        ("[0.8, 1.6]", "1.6", "'thickness' must be two finite numbers"),
        ("[0.8, 1.6]", "[0,8, 1,6]", "write decimals with a point"),
        ("[0.8, 1.6]", "[false, true]", "'thickness' must be two finite numbers"),
        ("[0.8, 1.6]", "[" * 5000, "not valid TOML"),
        ("[0, 70]", f"[0, {'9' * 400}]", "'domain' must be two finite numbers"),
        ("size = 7", 'size = "7"', "'size' must be numeric and finite, got the text '7'"),
        ("size = 7", "size = 7\nSize = 8", "'size' is given twice"),
        ("size = 7", "monotone = 'rising'", r"\[curves.force\].*'increasing'"),
        ("size = 7", "monotone = true", r"\[curves.force\].*'increasing'"),
        ("size = 7", "maxslope = 3", "did you mean 'max_slope'"),
        ("size = 7", "start = 0\nend = 250\nmax_slope = 1", "cannot be met with max_slope"),
        ("size = 7", "#" * 2**20, "over the limit of 1,048,576 bytes"),
        (TEXT, "", "at least one scalar or curve"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_names_the_file_and_the_cause(read, old, new, message):
    with pytest.raises(fgp.InputError, match=r"space\.toml.*" + message):
        read(TEXT.replace(old, new))
