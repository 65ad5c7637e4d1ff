import errno
import fcntl
import os
import threading

import pytest

from fgp_jax.atomic import atomic_path


def test_a_failure_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    target = tmp_path / "a.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_success_follows_a_link_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "a.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


def test_a_missing_folder_is_named_before_any_work(tmp_path):
    missing = tmp_path / "no" / "a.csv"
    with pytest.raises(OSError, match=r"folder does not exist.*a\.csv"), atomic_path(missing):
        pytest.fail("the block ran")


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    with atomic_path(pipe) as temporary:
        temporary.write_text("new")
    reader.join(30)
    assert received == ["new"] and pipe.is_fifo()


@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_the_file_and_then_its_folder_reach_the_drive(tmp_path, monkeypatch, supported):
    target, flushed = tmp_path / "a.json", []

    def note(how, descriptor):
        flushed.append((how, os.fstat(descriptor).st_ino, target.exists()))

    def control(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "not on a network drive")
        note(command, descriptor)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note("fsync", descriptor))
    with atomic_path(target) as temporary:
        temporary.write_text("new")
    how = 51 if supported else "fsync"
    assert flushed == [(how, target.stat().st_ino, False), (how, tmp_path.stat().st_ino, True)]
