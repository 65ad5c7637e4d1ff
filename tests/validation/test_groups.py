"""Runs that share a curve must not predict each other."""

import functools

import numpy as np
import pytest

import fgp_jax as fgp
from fgp_jax.models.left_out import leave_groups_out
from fgp_jax.validation.groups import scalar_levels, shared_factors
from fgp_jax.validation.splits import plan_splits
from tests.gp.problems import KEY, PAPER, RANGES, SPACE, draw, simulate

RUNS, INDEX = draw(), np.arange(28)
at_fixed_ranges = functools.partial(fgp.fit, fixed=RANGES)


def sharing(**rows):
    return fgp.Runs(SPACE, {name: RUNS[name][rows.get(name, INDEX)] for name in SPACE.names})


def found(runs):
    return {factor.names: factor.families for factor in shared_factors(runs)}


@pytest.mark.parametrize(
    "rows",
    [{"f": INDEX % 7}, {"f": INDEX % 7, "g": INDEX % 14}, {"f": INDEX % 7, "g": INDEX // 7}],
    ids=["one", "nested", "crossed"],
)
def test_no_run_is_predicted_from_one_of_its_curves(rows):
    runs, seen = sharing(**rows), []
    model = at_fixed_ranges(KEY, runs, simulate(runs), PAPER)

    def refit(key, kept, *data, **options):
        seen.append(kept)
        return at_fixed_ranges(key, kept, *data, **options)

    refitted = fgp.cross_validate(KEY, model, 3, refit=refit)
    splits = plan_splits(shared_factors(runs), 28, 3, 3).splits
    assert sorted(np.concatenate([split.held for split in splits])) == list(INDEX)
    for split, kept in zip(splits, seen, strict=True):
        for name in rows:
            assert not np.isin(runs[split.held][name], kept[name]).any()
    np.testing.assert_allclose(leave_groups_out(model, splits).mean, refitted.mean, atol=1e-7)


def test_groups_of_one_are_leave_one_out():
    model = at_fixed_ranges(KEY, RUNS, simulate(RUNS), PAPER)
    grouped = leave_groups_out(model, plan_splits([], 28, 28, 3).splits)
    np.testing.assert_allclose(grouped.std, fgp.leave_one_out(model).std)


def test_a_curve_that_cannot_be_held_out_is_warned_of():
    runs = sharing(f=INDEX // 27)
    with pytest.warns(UserWarning, match="share 'f', so they are not held out together"):
        fgp.cross_validate(
            KEY, at_fixed_ranges(KEY, runs, simulate(runs), PAPER), 4, refit=at_fixed_ranges
        )


@pytest.mark.parametrize("jitter", [0, 1e-9, 0.01])
def test_families_of_near_equal_curves_and_levels_are_found(jitter):
    runs = sharing(f=INDEX % 7)
    matrix = np.column_stack([INDEX % 4, runs.matrix[:, 1:]])
    runs = fgp.Runs.from_matrix(SPACE, matrix + jitter * draw(seed=1).matrix)
    assert found(runs) == {("f",): 7}
    (levels,) = scalar_levels(runs, [])
    assert list(levels.groups) == list(INDEX % 4)


def test_scalars_that_change_only_together_are_one_factor_and_crossed_ones_are_none():
    assert found(sharing(a=INDEX % 7, b=INDEX % 7)) == {("a", "b"): 7}
    assert found(sharing(a=INDEX % 7, b=INDEX // 7)) == {}


@pytest.mark.parametrize("shapes", [1, 2, 5])
def test_chance_makes_no_families(shapes):
    random = np.random.default_rng(0)
    for _ in range(20):
        curves = random.lognormal(size=(28, shapes)) @ random.normal(size=(shapes, 5))
        runs = fgp.Runs(SPACE, {"a": curves[:, 0], "b": RUNS["b"], "f": curves, "g": RUNS["g"]})
        assert not any(factor.is_scarce for factor in shared_factors(runs))
        assert scalar_levels(runs, []) == []


def test_repeats_are_held_out_together_by_default_and_in_closed_form():
    rows = np.array([0, 0, 1, 0, *range(1, 25)])
    model = at_fixed_ranges(KEY, RUNS[rows], simulate(RUNS)[rows], PAPER)
    once = fgp.leave_one_out(at_fixed_ranges(KEY, RUNS[:25], simulate(RUNS)[:25], PAPER))
    grouped = leave_groups_out(model, plan_splits(shared_factors(model.runs), 28, 28, 3).splits)
    for held_out in (grouped, fgp.cross_validate(KEY, model, 25, refit=at_fixed_ranges)):
        np.testing.assert_allclose(held_out.mean, np.asarray(once.mean)[rows], atol=0.01)


def test_shared_curves_are_found_among_more_runs_than_can_be_compared_in_pairs():
    space, rng = fgp.Space({"a": (0, 1)}, {"f": fgp.Curve(4)}), np.random.default_rng(0)
    family, curves = rng.integers(12, size=60_000), rng.random((12, 4))
    (found,) = [
        each
        for each in shared_factors(fgp.Runs(space, {"a": rng.random(60_000), "f": curves[family]}))
        if each.names
    ]
    assert found.families == 12 and len(np.unique(found.groups * 12 + family)) == 12
