"""Runs over folders, and runs that meet others."""

import os
from pathlib import Path

import numpy as np
import pytest

from jax_blorc.cli.commands import denoise


@pytest.fixture
def folder(run, rng):
    Path("in").mkdir()
    for name in "abc":
        np.save(f"in/{name}.npy", rng.normal(size=100))


def test_a_second_run_finishes_what_the_first_left(run, folder):
    run("denoise in -o out --sigma 0 --report pictures")
    os.remove("out/c.npy"), os.remove("pictures/c.npy.report.png"), os.remove("pictures/b.npy.report.png")
    Path("out/.c.npy.0123456789ab.tmp").write_bytes(b"half")
    before = Path("out/b.npy").stat()
    said = run("denoise in -o out --sigma 0 --report pictures", notes=True)
    assert "2 of 3 files were skipped" in said and "error" not in said
    assert sorted(os.listdir("out")) == [".jax-blorc", "a.npy", "b.npy", "c.npy"] and len(os.listdir("pictures")) == 3
    assert Path("out/b.npy").stat().st_ino == before.st_ino


def test_neither_an_outdated_result_nor_the_input_counts_as_finished(run, folder):
    run("denoise in -o out --sigma 0")
    os.utime("out/a.npy", (0, 0))
    assert "1 of 3 files in in failed; the rest are in out" in run("denoise in -o out --sigma 0", status=1)
    message = run("denoise in -o in --sigma 0", status=1)
    assert "3 of 3 files" in message and "--force" in message and "the rest" not in message


def test_results_of_other_flags_are_not_passed_off_as_new(run, folder):
    run("denoise in -o out --sigma 0")
    message = run("denoise in -o out --sigma 0 --dtype float32", status=1)
    assert "with these flags" in message and "3 of 3 files in in failed" in message
    run("denoise in/a.npy -o out/a.npy --sigma 0 --dtype float32 --force")
    assert "1 of 3 files in in failed" in run("denoise in -o out --sigma 0", status=1)


@pytest.mark.parametrize("mode", [0o600, 0o400, 0o640])
def test_an_output_is_as_private_as_its_input(run, folder, mode):
    Path("in/a.npy").chmod(mode), Path("in").chmod(0o700)
    Path("old.npy").touch()
    run("denoise in -o out --sigma 0")
    run("denoise in/a.npy -o old.npy --sigma 0 --force --report a.png")
    for path in ("out/a.npy", "old.npy", "a.png"):
        assert Path(path).stat().st_mode & 0o777 & ~mode == 0
    assert Path("out").stat().st_mode & 0o077 == 0


def test_files_that_are_not_read_are_named(run, folder):
    for name in ("sky.xcf", "README.md", ".DS_Store"):
        Path("in", name).touch()
    Path("in/more").mkdir()
    assert "skipped more/, sky.xcf;" in run("denoise in -o out --sigma 0", notes=True)


def test_an_output_that_appears_during_the_run_is_kept(run, folder, monkeypatch):
    read_items = denoise.read_items

    def overtaken(*arguments):
        Path("out.npy").write_bytes(b"theirs")
        return read_items(*arguments)

    monkeypatch.setattr(denoise, "read_items", overtaken)
    assert "another run" in run("denoise in/a.npy -o out.npy --sigma 0", status=1)
    assert Path("out.npy").read_bytes() == b"theirs"
