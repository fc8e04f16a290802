import os
import subprocess
import sys

import pytest

from jax_blorc.storage import atomic
from jax_blorc.storage.atomic import OutputError, atomic_write, check_writable


def test_new_file_follows_the_umask(tmp_path):
    with atomic_write(tmp_path / "new") as file:
        file.write(b"content")
    (tmp_path / "plain").touch()
    assert (tmp_path / "new").read_bytes() == b"content"
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["out"]


def test_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "real").read_bytes() == b"new"


def test_check_writable(tmp_path):
    path = tmp_path / "out"
    check_writable(path, force=False)
    assert os.listdir(tmp_path) == []
    path.touch()
    check_writable(path, force=True)
    with pytest.raises(OutputError, match="--force"):
        check_writable(path, force=False)
    with pytest.raises(OutputError, match="is a folder"):
        check_writable(tmp_path, force=True)
    with pytest.raises(OutputError, match="no folder"):
        check_writable(tmp_path / "missing" / "out", force=True)


@pytest.mark.parametrize("has_links", [True, False])
def test_without_force_the_first_to_finish_keeps_the_name(tmp_path, monkeypatch, has_links):
    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(OutputError, match="another run"), atomic_write(tmp_path / "out", force=False) as slow:
        slow.write(b"slow")
        with atomic_write(tmp_path / "out", force=False) as quick:
            quick.write(b"quick")
    assert (tmp_path / "out").read_bytes() == b"quick" and os.listdir(tmp_path) == ["out"]


def test_the_next_run_removes_what_a_killed_one_left(tmp_path):
    program = (
        "import os, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['atomic_write'](sys.argv[2]):\n"
        "    os._exit(9)"  # Like a kill, this skips all cleaning up.
    )
    subprocess.run([sys.executable, "-c", program, atomic.__file__, tmp_path / "out"], check=False)
    (tmp_path / ".out.mine.tmp").touch()
    assert len(os.listdir(tmp_path)) == 2
    check_writable(tmp_path / "out", force=False)
    assert os.listdir(tmp_path) == [".out.mine.tmp"]
