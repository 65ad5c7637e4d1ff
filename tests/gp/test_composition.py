import dataclasses

import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax import parts
from fgp_jax.settings import BySettings
from tests.gp.problems import KEY, RANGES, draw, simulate
from tests.gp.test_paper_model import correlation, kriging, matern

RUNS, NEW = draw(), draw(9, seed=1)
Y = simulate(RUNS)
LINE = draw(20, space=fgp.Space({"a": (0, 1)}))


def test_terms_have_their_own_inputs_ranges_and_factors(tmp_path):
    short = parts.OwnRanges(parts.OnInputs(parts.Radial(), ("a", "g")))
    kernel = np.float64(2) * parts.OnInputs(parts.Product(), ("b", "f")) + short * 0.5 + 1
    spec, own = fgp.ModelSpec(kernel=kernel), {"a": 0.2, "g": 0.3}
    parameters = RANGES | {"term_ranges": own}
    assert fgp.initial_parameters(spec, RUNS)["term_ranges"].keys() == own.keys()

    def formula(left):
        scaled = [fgp.distances(left, RUNS, name=name) / each for name, each in own.items()]
        first = correlation(left, RUNS, {"b": 1.5, "f": 0.6})
        return 2 * first + 0.5 * matern(np.linalg.norm(scaled, axis=0)) + 1

    fgp.save(fgp.condition(spec, parameters, RUNS, Y), tmp_path / "m.fgp")
    model = fgp.load(tmp_path / "m.fgp")
    expected = kriging(formula(RUNS), Y, formula(NEW))
    np.testing.assert_allclose(fgp.predict(model, NEW).mean, expected)
    assert model.spec == spec and "term ranges" in fgp.describe(model, details=True)


def test_a_long_and_a_short_scale_are_told_apart():
    runs = draw(80, space=LINE.space)
    # Kinks, since a short scale alone would explain any sum of sines as well.
    y = 5 * np.sin(4 * runs["a"]) + 0.4 * np.abs(np.sin(30 * runs["a"]))
    smooth = parts.Radial(parts.Gaussian())
    spec = fgp.ModelSpec(kernel=smooth + parts.Scaled(parts.OwnRanges(smooth, 0.05)), nugget=1e-6)
    found = fgp.fit(KEY, runs, y, spec).parameters
    assert found["ranges"]["a"] > 5 * found["term_ranges"]["a"]


def test_each_curve_has_its_own_norm(tmp_path):
    spec = fgp.ModelSpec(norm={"g": parts.Smoothed(), "f": parts.L2()})
    fgp.save(fgp.condition(spec, RANGES | {"time_scale": {"g": 1e6}}, RUNS, Y), tmp_path / "m.fgp")
    model = fgp.load(tmp_path / "m.fgp")
    average = RUNS["g"] @ RUNS.space.curve("g").basis.integrals  # all that is left when smoothed
    rest = correlation(RUNS, RUNS, {name: RANGES["ranges"][name] for name in "abf"})
    expected = rest * matern(np.abs(average[:, None] - average) / 2.0)
    np.testing.assert_allclose(model.log_likelihood, kriging(expected, Y), rtol=1e-6)
    assert model.parameters["time_scale"].keys() == {"g"} and "Smoothed" in str(model)


class Rational(parts.Kernel):
    def __init__(self, power):
        self.power = power

    def __call__(self, pairs, values):
        return (1 + pairs.total_squared() / 2) ** -self.power


@dataclasses.dataclass(frozen=True)
class Uncompared(Rational):
    power: float = dataclasses.field(compare=False)


class Stretched(parts.Profile):
    __slots__ = ("powers",)

    def __init__(self, power):
        self.powers = {"outer": np.array([power])}

    def __call__(self, squared):
        return (1 + squared / 2) ** -self.powers["outer"][0]


def rational(spec):
    return np.asarray(fgp.kernel_matrix(spec, {"ranges": {"a": 1.0}}, LINE))


BASE = 1 + np.subtract.outer(LINE["a"], LINE["a"]) ** 2 / 2


@pytest.mark.parametrize("kernel", [Rational, Uncompared, lambda p: parts.Radial(Stretched(p))])
def test_every_setting_of_a_users_part_counts(kernel):
    for power in (0.5, 3.0):
        np.testing.assert_allclose(rational(fgp.ModelSpec(kernel=kernel(power))), BASE**-power)


def test_changing_a_part_changes_later_work_but_no_model(tmp_path):
    kernel = Rational(0.5)
    spec = fgp.ModelSpec(kernel=kernel, nugget=0.1)
    model = fgp.condition(spec, {"ranges": {"a": 1.0}}, LINE, LINE["a"])
    kernel.power = 3.0
    np.testing.assert_allclose(rational(spec), BASE**-3.0)
    assert model.spec.kernel.power == 0.5
    with pytest.raises(fgp.InputError, match="settings that are not its fields"):
        fgp.save(model, tmp_path / "m.fgp")


def test_functions_are_equal_if_they_close_over_equal_values():
    def scaling(factor):
        return BySettings(lambda x: factor * x)

    assert scaling(2.0) == scaling(2.0) != scaling(3.0)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda: {"kernel": -1 * parts.Radial()}, "a positive number"),
        (lambda: {"kernel": parts.OnInputs(parts.Radial(), "z")}, "unknown input .* 'z'"),
        (lambda: {"norm": {"f": parts.L2()}}, "no norm for the curve 'g'"),
        (lambda: {"norm": {"a": parts.L2()}}, "'a' is a scalar"),
        (lambda: {"variants": [parts.Variant("", [parts.Prior("ranges", 0, 0)])]}, "optional"),
    ],
)
def test_bad_parts_name_the_cause(fields, message):
    with pytest.raises(fgp.InputError, match=message):
        fgp.fit(KEY, RUNS, Y, fgp.ModelSpec(**fields()))
