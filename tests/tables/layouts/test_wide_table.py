import numpy as np
import pytest

import fgp_jax as fgp

RANDOM = np.random.default_rng(0)
LINE = fgp.Space(curves={"force": fgp.Curve(2, 2, (0, 99), (0, 70))})


def table(names, values):
    return "\n".join(",".join(map(str, row)) for row in [names, *np.asarray(values).tolist()])


def numbered(stem, count):
    return [f"{stem}{k}" for k in range(1, count + 1)]


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("Run No.", [7, 3, 9, 4, 1], "it labels the runs"),
        ("case_id", ["a", 2, 3, "b", 5], "it labels the runs"),
        ("Versuch", [1, 2, 3, 5, 6], "it counts the rows"),
        ("steel", ["DP600", "DP800", "TRIP", "DP600", "304"], "it holds text"),
        ("date", [f"2024-05-0{day}" for day in range(1, 6)], "it holds text"),
        ("spare", [""] * 5, "it is empty"),
    ],
)
def test_what_is_no_input_is_left_out_aloud(read, name, cells, reason):
    data = read(table([name, "x"], list(zip(cells, RANDOM.random(5), strict=True))))
    assert data.runs.space.names == ("x",)
    assert f"Column '{name}' is not an input: {reason}." in data.notices


def test_real_inputs_that_resemble_run_numbers_stay(read):
    assert read("index,plies\n1.5,3\n1.4,1\n1.6,2\n1.3,5\n1.7,4").runs.space.names == (
        "index",
        "plies",
    )
    assert read("x,y\n1,0\n2,0\n3,1\n4,1\n5,0", output="y").runs.space.names == ("x",)


@pytest.mark.parametrize("stem", ["force_", "force ", "force.", "force", "force-"])
def test_numbered_columns_are_a_curve(read, stem):
    samples = RANDOM.random((6, 1)) * np.arange(50)
    data = read(table(numbered(stem, 50)[::-1], samples[:, ::-1]))
    np.testing.assert_allclose(data.runs.curve("force", np.arange(1, 51)), samples, atol=1e-9)
    assert "as samples of the curve 'force', from t = 1 to 50" in data.notices[0]


def test_few_numbered_columns_are_a_curve_only_if_neighbours_move_together(read):
    unrelated = read(table(numbered("x", 10), RANDOM.random((30, 10))))
    assert unrelated.runs.space.names == tuple(numbered("x", 10))
    assert "Took 'x1' to 'x10' as scalars" in unrelated.notices[0]
    smooth = np.sin(RANDOM.uniform(0, 6, (30, 1)) + np.arange(10) / 3)
    assert read(table(numbered("x", 10), smooth)).runs.space.names == ("x",)


def test_counting_numbers_span_the_domain_and_others_are_t(read):
    counted = read(table(numbered("force_", 3), [[10, 20, 30]]), space=LINE)
    np.testing.assert_allclose(counted.runs["force"], [[10, 30]])
    placed = read("force_10,force_35,force_60\n10,35,60", space=LINE)
    np.testing.assert_allclose(placed.runs["force"], [[0, 70]], atol=1e-9)


def test_bare_wavelengths_are_a_curve(read):
    values = RANDOM.random((4, 31))
    data = read(table([*range(900, 960, 2), "octane"], values), output="octane")
    np.testing.assert_allclose(data.runs.curve("curve", np.arange(900, 960, 2)), values[:, :30])


def test_names_that_differ_only_in_case_stay_apart(read):
    data = read("T,t,F@0,F@1,f@0,f@1\n1,2,3,4,5,6")
    assert [data.runs[name].flat[0].round() for name in "TtFf"] == [1, 2, 3, 5]
    with pytest.raises(fgp.InputError, match="column 'T': the input 't' needs it"):
        read("T\n1", space=fgp.Space({"T": (0, 1), "t": (0, 1)}))


def test_a_whole_curve_can_be_ignored(read):
    assert read("x,f@0,f@1,y\n1,2,3,4", output="y", ignore="f").runs.space.names == ("x",)


def test_coefficients_may_count_from_one(read):
    data = read("force[1],force[2]\n3,4", space=LINE)
    assert data.runs["force"].tolist() == [[3, 4]] and "as all 2 coefficients" in data.notices[0]


def test_training_data_beyond_the_space_is_pointed_out(read):
    said = read("force[0],force[1],z,y\n3,4000,1,1", space=LINE, output="y").notices
    assert (
        "not used: 'z'" in said[0] and "'force' goes from 3 to 4000, beyond its bounds" in said[1]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("f@0,f@0.0,f@1\n1,2,3", {}, "column 'f@0.0': it has the same t as 'f@0'"),
        ("f@0,f@1,f@end\n1,2,3", {}, "column 'f@end': 'end' after the @ is not a number"),
        ("f@0,f@500ms,f@2s\n1,2,3", {}, r"give t in several units \(ms, s\)"),
        ("f@0 [N],f@1 [kN]\n1.5,2.5", {}, r"have several units \(N, kN\)"),
        ("f,f@0,f@1\n1,2,3", {}, "'f' names a scalar and a curve"),
        ("force[0],force[1]\n1,2", {"space": LINE, "ignore": "force"}, "'force' needs it"),
        ("force[0],force[1],force[2]\n1,2,3", {"space": LINE}, "found 3 columns"),
        ("x,y,v\n1,2,-1", {"output": "y", "noise_variance": "v"}, "cannot be negative"),
        ("x,y\n1,1.8e300", {"output": "y"}, "too large"),
        ("note,y\na,1", {"output": "y"}, "no input with numbers"),
        ("f@0,f@1\n1,2", {"sizes": {"g": 3}}, "unknown sampled curve 'g'"),
        (table([f"a{k}b" for k in range(501)], [[0.5] * 501]), {}, "limit of 500 inputs"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_contradiction_is_refused(read, text, options, message):
    with pytest.raises(fgp.InputError, match=message):
        read(text, **options)
