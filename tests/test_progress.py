import contextlib
import io
import time

import jax
import numpy as np

import fgp_jax as fgp
from fgp_jax.programs import in_threads, program
from fgp_jax.progress import progress_bar
from tests.gp.problems import KEY, PAPER, draw, simulate


def until(screen, words):
    deadline = time.monotonic() + 30
    while words not in screen.getvalue():
        assert time.monotonic() < deadline, screen.getvalue()
        time.sleep(0.01)


def test_nothing_goes_to_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr("fgp_jax.progress._PATIENCE", 0.0)
    with progress_bar("Fitting", total=2) as advance:
        advance()
    assert capsys.readouterr() == ("", "")


def test_on_a_terminal_it_shows_its_text_as_typed(terminal):
    with terminal() as screen, progress_bar("[bold]:smile:", total=4) as advance:
        advance(3)
    assert "[bold]:smile:" in screen.getvalue() and "3/4" in screen.getvalue()


def test_a_short_wait_shows_nothing(terminal, monkeypatch):
    monkeypatch.setattr("fgp_jax.progress._PATIENCE", 60.0)
    with terminal() as screen, progress_bar("Fitting"):
        pass
    assert not screen.getvalue()


def test_a_compilation_in_another_thread_joins_the_line(terminal):
    @program()
    def slow_to_compile(x):
        until(screen, "Fitting 9 runs > Compiling")
        return x

    with terminal() as screen, progress_bar("Fitting 9 runs"), progress_bar("Fitting"):
        in_threads(slow_to_compile, np.arange(2.0))


def test_a_fit_from_python_shows_in_a_notebook_and_leaves_no_text(monkeypatch):
    monkeypatch.setattr("fgp_jax.progress._PATIENCE", 0.0)
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    with contextlib.redirect_stdout(cell):
        jax.block_until_ready(fgp.fit(KEY, runs := draw(), simulate(runs), PAPER))
    *earlier, last, _ = cell.getvalue().split("\r")
    assert "Fitting" in earlier[1] and last.isspace() and "\n" not in cell.getvalue()
