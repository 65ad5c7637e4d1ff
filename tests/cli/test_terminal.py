from fgp_jax.cli.terminal import say, show


def test_control_characters_are_spelt_out_and_all_else_is_kept(capsys):
    show("a\x1b[2Jb\r\u202e [red]é\n")
    say("\x1b]0;title\x07")
    shown = capsys.readouterr()
    assert shown.out == "a\\x1b[2Jb\\r\\u202e [red]é\n\n"
    assert shown.err == "\\x1b]0;title\\x07\n"
