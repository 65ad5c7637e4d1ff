import json
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import fgp_jax as fgp

TOML = """
constraints = ["a + 0.1 plies <= 1.4"]
[scalars]
a = [0, 1]
plies = { bounds = [2, 9], integer = true }
rate = { bounds = [1e-6, 1], log = true }
alloy = { levels = ["DP 600", "007", "=NA"] }
[curves.h]
size = [3, 4]
domain = [[0, 6], [10, 14]]
[curves.wind]
size = 5
bounds = [0, 360]
angle = true
"""
SPACE = fgp.Space(
    {
        "a": (0, 1),
        "plies": fgp.Scalar(2, 9, integer=True),
        "rate": fgp.Scalar(1e-6, 1, log=True),
        "alloy": fgp.Category(["DP 600", "007", "=NA"]),
    },
    {
        "h": fgp.Field((3, 4), domain=((0, 6), (10, 14))),
        "wind": fgp.Curve(5, bounds=(0, 360), angle=True),
    },
    constraints=["a + 0.1 plies <= 1.4"],
)
RUNS = fgp.random_runs(jax.random.key(0), fgp.Space(SPACE.scalars, SPACE.curves), 12)
FIELD = fgp.Space(curves={"h": SPACE.curves["h"]})
U, V = np.linspace(0, 6, 5), np.linspace(10, 14, 6)


def long_table(names=("x", "y")):
    run, u, v = (each.ravel() for each in np.meshgrid(range(12), U, V, indexing="ij"))
    columns = {"run": run, names[0]: u, names[1]: v, "h": RUNS.field("h", U, V).ravel()}
    return pd.DataFrame(columns).sample(frac=1, random_state=0).sort_values("run", kind="stable")


def test_a_space_file_declares_every_kind(tmp_path):
    (path := tmp_path / "space.toml").write_text(TOML)
    assert fgp.read_space(path) == SPACE
    path.write_text(TOML.replace("log = true", 'log = "no"'))
    with pytest.raises(fgp.InputError, match="'rate': log must be True or False"):
        fgp.read_space(path)


@pytest.mark.parametrize(("name", "samples"), [("a.csv", None), ("a.xlsx", None), ("a.csv", 21)])
def test_written_runs_are_read_back(tmp_path, name, samples):
    fgp.write_table(RUNS, tmp_path / name, samples=samples)
    found = fgp.read_table(tmp_path / name, space=SPACE).runs
    assert found.space == SPACE
    np.testing.assert_allclose(found.matrix, RUNS.matrix, rtol=1e-9, atol=1e-9)


def test_a_frame_has_names_and_whole_numbers():
    frame = fgp.to_frame(RUNS)
    assert set(frame["alloy"]) == {"DP 600", "007", "=NA"} and frame["plies"].dtype == np.int64
    frame.loc[3, "alloy"] = "Ti"
    with pytest.raises(fgp.InputError, match="row 3, column 'alloy': unknown level 'Ti'"):
        fgp.read_table(frame, space=SPACE)


def test_without_a_space_the_reader_names_the_flags():
    frame = pd.DataFrame(
        {"rate": np.geomspace(1e-6, 1, 9), "alloy": list("BACBACBAC"), "die": [7, 3, 7] * 3}
    )
    with pytest.warns(fgp.TableWarning, match="holds text"):
        data = fgp.read_table(frame)
    assert data.runs.space.names == ("die", "rate")
    assert all(flag in " ".join(data.notices) for flag in ("--log 'rate'", "--category 'alloy'"))
    runs = fgp.read_table(frame, category=["alloy", "die"], log="rate").runs
    assert runs.space.scalars["rate"].log and runs.space.scalars["die"].levels == ("3", "7")
    assert runs.levels("alloy").tolist() == list("BACBACBAC")


def test_a_field_is_read_from_long_tables_and_arrays():
    outputs = pd.DataFrame({"run": range(12), "sag": np.arange(12.0) ** 2})
    found = [
        fgp.read_table(outputs, output="sag", curves=long_table()),
        fgp.read_table(long_table(("u", "v")).merge(outputs), output="sag"),
        fgp.read_table(long_table(("r", "depth")).merge(outputs), output="sag", time="r,depth"),
        fgp.read_table(long_table().merge(outputs), output="sag", space=FIELD),
        fgp.read_arrays({"h": RUNS.field("h", U, V)}, {"h": (U, V)}, y=outputs["sag"]),
    ]
    for data in found:
        assert data.runs.space.names == ("h",) and data.y.tolist() == outputs["sag"].tolist()
        np.testing.assert_allclose(data.runs.field("h", 1.1, 12.3), RUNS.field("h", 1.1, 12.3))


def test_a_fields_gaps_and_faults_are_named():
    table = long_table()
    with pytest.warns(fgp.TableWarning, match="bridges the gaps in run 2"):
        fgp.read_table(table[(table["run"] != 2) | table["x"].isin([0, 6])], space=FIELD)
    with pytest.raises(fgp.InputError, match="u = 0 to 0.006, which does not fit"):
        fgp.read_table(table.assign(x=table["x"] / 1000), space=FIELD)
    with pytest.raises(fgp.InputError, match="'alloy': it differs from an earlier row"):
        fgp.read_table(table.assign(alloy=["A"] + ["B"] * 359), category="alloy")
    with pytest.raises(fgp.InputError, match="another value at the same point"):
        fgp.read_table(pd.concat([table, table[:1].assign(h=9.0)]), space=FIELD)


def test_months_of_an_angle_fill_a_periodic_year():
    curve = fgp.Curve(8, bounds=(0, 360), domain=(0, 12), periodic=True, angle=True)
    t, wind = np.arange(12.0), lambda t: 30 * np.sin(np.pi * t / 6)
    data = fgp.read_arrays({"f": [wind(t) % 360]}, {"f": t}, space=fgp.Space(curves={"f": curve}))
    np.testing.assert_allclose(data.runs.curve("f", 11.5), wind(11.5), atol=0.1)


def test_a_solver_gets_names_whole_numbers_and_maps(tmp_path):
    (deck := tmp_path / "deck.txt").write_text(
        "{{alloy:8}}|{{plies}}|{{h[2][3]}}|{{h@6@14}}\n{{h}}"
    )
    command = [sys.executable, "-c", "import sys; print(len(sys.argv[1]))", "{alloy}"]
    table, runs = tmp_path / "out.csv", RUNS[:2]
    for _ in range(2):  # the second time it resumes
        found = fgp.run(runs, command, table, templates=[deck], samples=3)
    assert found.y.tolist() == [len(level) for level in runs.levels("alloy")]
    path = min(tmp_path.rglob("input.json"))
    given, (first, *rest) = (
        json.loads(path.read_text()),
        (path.parent / "deck.txt").read_text().splitlines(),
    )
    level, plies, corner = str(runs.levels("alloy")[0]), int(runs["plies"][0]), runs["h"][0, -1]
    assert given["scalars"]["alloy"] == level and first.startswith(f"{level:8}|{plies}|")
    numbers = [*first.split("|")[2:], rest[-1].split(",")[2], given["fields"]["h"]["values"][2][2]]
    assert len(rest) == 9 and np.allclose(np.array(numbers, float), corner)
    with pytest.raises(fgp.InputError, match="could be taken for code"):
        fgp.run(RUNS, [*command[:3], "echo {alloy}"], tmp_path / "other.csv")
