"""Levels, names, times and gaps come back as they were given."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

pytestmark = pytest.mark.filterwarnings("ignore::fgp_jax.TableWarning")


@pytest.mark.parametrize(
    "loads", [["min", "mean", "max"] * 3, ["min", "mean", "max"], ["usual", "usual", "sum"]]
)
def test_levels_are_no_summary_rows(read, loads):
    space = fgp.Space({"load": fgp.Category(sorted(set(loads))), "gap": (0, 9)})
    text = "load,gap\n" + "".join(f"{load},{k}\n" for k, load in enumerate(loads))
    for more in ("", "Total,36\n" * (len(loads) > 3)):
        assert read(text + more, space=space).runs.levels("load").tolist() == loads
    if "usual" not in loads:
        assert read(text, category="load").runs.levels("load").tolist() == loads


def test_accents_match_however_they_are_spelt(read):
    whole, apart = (unicodedata.normalize(form, "trempé") for form in ("NFC", "NFD"))
    for declared, given in ((whole, apart), (apart, whole)):
        space = fgp.Space({"state": fgp.Category(["Trempé", declared])})
        assert fgp.Runs(space, {"state": [given]})["state"].tolist() == [1]
        assert read(f"state,y\n{given},1\n", space=space).runs["state"].tolist() == [1]
    mixed = fgp.read_arrays({"state": [whole, "brut", apart]}).runs
    assert mixed.levels("state").tolist() == [whole, "brut", whole]


def test_a_workbook_keeps_what_xml_forbids(tmp_path):
    levels = ["a\uffff", "a\ufffe", "a_xFFFF_"]
    space = fgp.Space({"kind": fgp.Category(levels), "gap": (0, 3)})
    fgp.write_table(fgp.Runs(space, {"kind": levels, "gap": [1, 2, 3]}), tmp_path / "a.xlsx")
    assert fgp.read_table(tmp_path / "a.xlsx", space=space).runs["kind"].tolist() == [0, 1, 2]
    with pytest.raises(fgp.InputError, match="half a character"):
        fgp.write_table(pd.DataFrame({"kind": ["a\ud800"]}), tmp_path / "a.xlsx")


@pytest.mark.parametrize("name", ["|E|", "a | E", "on"])
def test_any_output_stays_an_output(tmp_path, name):
    a, modulus, field = np.random.default_rng(0).random((3, 6))
    fgp.write_table(fgp.read_arrays({"a": a, "E": modulus}, y={name: field}), tmp_path / "t.csv")
    assert fgp.read_table(tmp_path / "t.csv").runs.space.names == ("a", "E")


@pytest.mark.parametrize("file", [None, "long.csv", "long.xlsx"])
@pytest.mark.parametrize(
    ("start", "step", "domain"),
    [
        (pd.Timedelta("-12h"), "12h", (-43200, 129600)),
        (pd.Timedelta(0), "25ns", (0, 1e-7)),
        (pd.Timestamp("2024-05-01 08:00:00.3"), "25ns", (0, 1e-7)),
    ],
)
def test_durations_and_dates_keep_every_digit(tmp_path, file, start, step, domain):
    times = [start + k * pd.Timedelta(step) for k in range(5)]
    long = pd.DataFrame({"run": np.repeat([1, 2], 5), "time": times * 2, "f": np.arange(10.0)})
    if file:
        fgp.write_table(long, tmp_path / file)
    space = fgp.read_table(tmp_path / file if file else long).runs.space
    assert space.curve("f").domain == domain


def test_a_few_columns_with_a_unit_of_t_are_a_curve(read):
    runs = read("f_0s,f_10s,f_30s,c_2d,c_3d,g_5s\n0,1,3,1,2,3\n1,3,7,4,1,2\n").runs
    assert runs.space.names == ("c_2d", "c_3d", "g_5s", "f")
    np.testing.assert_allclose(runs.curve("f", [20]), [[2], [5]])


def test_masked_values_are_gaps():
    t, mask = np.linspace(0, 1, 9), np.zeros((3, 9), bool)
    mask[1, 4] = True
    values = np.ma.array(np.where(mask, -999, t), mask=mask)
    own = np.ma.array(np.where(mask, 0, t), mask=mask)
    y = np.ma.array([1.0, -999, 3], mask=mask[:, 4])
    for given, grid in ((values, t), (list(values), t), (values.data, own)):
        data = fgp.read_arrays({"f": given}, {"f": grid}, y={"y": y})
        np.testing.assert_allclose(data.runs.curve("f", t), [t] * 3, atol=1e-9)
        np.testing.assert_array_equal(data.y["y"], [1, np.nan, 3])
        assert "lacks 1 sample" in data.notices[0]
    names = np.ma.array(["a", "b", "b"], mask=y.mask)
    for space in (None, fgp.Space({"kind": fgp.Category(["a", "b"])})):
        with pytest.raises(fgp.InputError, match="masked at index 1"):
            fgp.read_arrays({"kind": names}, space=space)
