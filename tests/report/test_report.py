import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import fgp_jax as fgp
from fgp_jax.cli import main
from fgp_jax.report import pictures
from fgp_jax.report.assessment import assess, suspects
from tests.gp.problems import KEY, PAPER, SPACE, draw, simulate

NAMES = ["<script>alert(1)</script>", "=1+1", "$a_b$", '"><b>{{ 7 * 7 }} 力 $\\bad']
RUNS = draw()
Y = simulate(RUNS)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_command_writes_a_page_that_needs_nothing_else_and_keeps_names_as_text(tmp_path):
    curves = dict.fromkeys(NAMES[2:], SPACE.curve("f"))
    space = fgp.Space(dict.fromkeys(NAMES[:2], (0, 1)), curves)
    fgp.save(fgp.fit(KEY, draw(space=space), Y, PAPER), tmp_path / "<i>.fgp")
    words = ["report", str(tmp_path / "<i>.fgp"), "-o", str(tmp_path / "report.html")]
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "b", "i", "link"}
    assert len(page.links) == 6 and all(link.startswith("data:image/png") for link in page.links)
    ranked = [text for text in page.texts if text in NAMES][:4]
    assert set(ranked) == set(NAMES) and ranked[-1] == NAMES[-1]


def test_the_verdict_tells_signal_from_noise():
    assert assess(KEY, fgp.fit(KEY, RUNS, np.sin(3 * RUNS["a"]), PAPER)).grade == "good"
    noise = assess(KEY, fgp.fit(KEY, RUNS, np.random.default_rng(0).normal(size=28), PAPER))
    assert noise.grade == "poor" and noise.judged.q2 < noise.checks[0].q2


def test_a_spoilt_run_is_the_first_suspect():
    spoilt = Y + 2.0 * (np.arange(28) == 11)
    fixed = {"ranges": fgp.fit(KEY, RUNS, Y, PAPER).ranges}
    assert suspects(fgp.fit(KEY, RUNS, spoilt, PAPER, fixed=fixed))[0].name == "#12"


def test_a_constant_output_gets_a_page_that_says_so(tmp_path):
    fgp.write_report(fgp.fit(KEY, RUNS, np.full(28, 3.0), PAPER), tmp_path / "report.html")
    text = " ".join(Page(tmp_path / "report.html").texts)
    assert "never changed" in text and "nan" not in text


def test_what_is_no_model_writes_nothing(tmp_path):
    with pytest.raises(fgp.InputError, match="expected a model"):
        fgp.write_report(RUNS, tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


def test_few_curves_are_judged_as_new_curves_would_find_them():
    rows = np.arange(28) % 7
    runs = fgp.Runs(
        SPACE, {name: RUNS[name] if name in "ab" else RUNS[name][rows] for name in "abfg"}
    )
    y = runs["a"] + np.sin(40 * runs["f"][:, 2])  # seven curves cannot teach this
    verdict = assess(KEY, fgp.fit(KEY, runs, y, PAPER))
    assert verdict.checks[0].q2 > 0.95 and verdict.judged.q2 < 0.5
    assert (
        verdict.headline == "Do not trust this model's predictions for new curves of 'f' and 'g'."
    )


@pytest.mark.parametrize(
    ("levels", "waves", "headline"),
    [
        (7, 1, "You can trust this model within the range of its runs."),
        (2, 1, "You can trust this model within the range of its runs, at the two values of 'a'"),
        (4, 14, "This model fits the values of 'a' that were run, but is unproven at others."),
    ],
)
def test_a_factorial_scalar_is_doubted_only_if_its_levels_do_not_predict_each_other(
    levels, waves, headline
):
    a = np.arange(28) % levels / (levels - 1)
    runs = fgp.Runs(SPACE, {name: RUNS[name] for name in "bfg"} | {"a": a})
    verdict = assess(KEY, fgp.fit(KEY, runs, np.sin(waves * a) + 0.3 * runs["b"], PAPER))
    assert verdict.headline.startswith(headline)


@pytest.mark.slow
def test_the_commands_use_the_tables_own_names_and_values(tmp_path):
    steps = np.where(np.arange(12) < 6, 0.0, 360 * RUNS["f"][:, :1] / RUNS["f"][:, 0].max())
    table = {"run": [f"T{i}" for i in range(28)], "a": RUNS["a"], "b": RUNS["b"]}
    table |= {f"{c}@{t}": v[:, t] for c, v in (("f", steps), ("g", steps[::-1])) for t in range(12)}
    table["<b>loss"] = np.where(np.arange(28) == 7, -999, RUNS["a"] + RUNS["b"])
    data, model, path = (str(tmp_path / name) for name in ("runs.csv", "m.fgp", "report.html"))
    pd.DataFrame(table).to_csv(data, index=False)
    words = ["--output", "<b>loss", "--size", "f=5", "--size", "g=5", "--model", "paper"]
    fitted = CliRunner().invoke(main, ["fit", data, *words, "-o", model], catch_exceptions=False)
    assert "run T7 has -999" in fitted.output and "28 runs of '<b>loss'" in fitted.output
    CliRunner().invoke(main, ["report", model, "-o", path], catch_exceptions=False)
    page = Page(tmp_path / "report.html")
    assert {"T7", "<b>loss", "0 to 360"} <= set(page.texts) and "b" not in page.tags


def test_the_scatter_plot_shows_the_verdicts_error_and_progress_is_shown(
    tmp_path, monkeypatch, terminal
):
    drawn = {}

    def draw_only(caption, plot, *arguments, **size):
        plot(*arguments, ax=drawn.setdefault(plot, Figure().add_subplot()))
        return pictures.Picture("", caption)

    monkeypatch.setattr("fgp_jax.report.number.picture", draw_only)
    with terminal() as screen:
        fgp.write_report(fgp.fit(KEY, RUNS, Y, PAPER).labelled("loss"), tmp_path / "report.html")
    assert "Writing the report" in screen.getvalue()
    ax, text = drawn[pictures.held_out], " ".join(Page(tmp_path / "report.html").texts)
    true, predicted = ax.collections[0].get_offsets().T
    assert f"typical error is {np.sqrt(np.mean((true - predicted) ** 2)):.3g}," in text
    assert ax.get_xlabel() == "true loss"


@pytest.mark.parametrize(("weighted", "plots"), [(False, 0), (True, 1)])
def test_only_weights_that_are_not_flat_are_drawn(tmp_path, weighted, plots):
    spec = fgp.paper_model(weighted=True)
    fixed = {"omega": {"f": [1.0 + 3 * weighted, 1.0], "g": [1.0, 1.0]}}
    fgp.write_report(fgp.fit(KEY, RUNS, Y, spec, fixed=fixed), tmp_path / "report.html")
    assert sum("compares two" in text for text in Page(tmp_path / "report.html").texts) == plots


@pytest.mark.slow
def test_the_automatic_model_tells_its_error_on_new_runs_without_refits(tmp_path):
    space, rng = fgp.Space(dict.fromkeys("abcdefghijkl", (0, 1))), np.random.default_rng(0)
    ratios = []
    for signal, noise in [(0, 1), (1, 0.3), (1, 0.1), (1, 0)] * 2:
        x = rng.random((536, 12))
        y = signal * (np.sin(3 * x[:, 0]) * x[:, 1] + x[:, 2] ** 2 + 0.1 * x.sum(axis=1))
        y, runs = y + noise * rng.normal(size=536), fgp.Runs.from_unit(space, x)
        model = fgp.fit(KEY, runs[:36], y[:36])
        true = np.sqrt(np.mean((fgp.predict(model, runs).mean - y)[36:] ** 2))
        kept = np.sqrt(np.mean((fgp.leave_one_out(model).mean - y[:36]) ** 2))
        printed = float(re.search(r"is about (\S+) \(RMSE\)", str(model))[1])
        ratios.append([printed / true, kept / true])
        assert signal or assess(KEY, model).grade == "poor"
    honest, optimistic = np.exp(np.log(ratios).mean(axis=0))
    assert optimistic < 0.8 < honest < 1.25
    for refit in (False, True):
        fgp.write_report(model, tmp_path / "report.html", refit=refit)
        text = " ".join(Page(tmp_path / "report.html").texts)
        assert ("all refitted" in text) == ("intervals hold" in text) == refit
        stated = float(re.search(r"typical error is (\S+),", text)[1])
        assert refit or stated == pytest.approx(printed, rel=0.05)
