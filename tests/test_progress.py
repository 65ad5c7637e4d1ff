from fgp_jax.progress import progress_bar


def test_it_is_silent_off_a_terminal(capsys):
    with progress_bar("Fitting", total=2) as advance:
        advance()
    assert capsys.readouterr() == ("", "")


def test_on_a_terminal_it_shows_its_text_as_typed(terminal):
    with terminal() as screen, progress_bar("[bold]:smile:", total=4) as advance:
        advance(3)
    assert "[bold]:smile:" in screen.getvalue() and "3/4" in screen.getvalue()
