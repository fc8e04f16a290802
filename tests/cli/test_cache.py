import os

import jax
import jax.numpy as jnp
import pytest

from jax_blorc.cli import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "LEAST_SECONDS", 0)
    return tmp_path / "jax-blorc"


def run(factor=3):
    """Compile and run a program afresh, as a new process would. Says whether it came from the cache."""
    events, x = [], jnp.arange(4.0)

    def listener(event, **details):
        events.append(event)

    jax.monitoring.register_event_listener(listener)
    try:
        with cache.kept_programs():
            assert jax.jit(lambda x: factor * x)(x).tolist() == [0, factor, 2 * factor, 3 * factor]
    finally:
        jax.monitoring.unregister_event_listener(listener)
    assert jax.config.jax_compilation_cache_dir is None
    return "/jax/compilation_cache/cache_hits" in events


def test_the_second_run_loads_what_the_first_compiled(folder):
    assert [run(), run()] == [False, True]
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("damage", [lambda old: old[:100], lambda old: b"", lambda old: old[:-9] + bytes(9)])
@pytest.mark.parametrize("pattern", ["*-cache", "*.sha256"])
def test_a_damaged_entry_is_replaced(folder, damage, pattern):
    run()
    (entry,) = folder.glob(pattern)
    entry.write_bytes(damage(entry.read_bytes())[:-1])
    assert [run(), run()] == [False, True]


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_left_alone(folder):
    folder.write_text("a file in the way")
    assert [run(), run()] == [False, False] and folder.read_text() == "a file in the way"
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    assert [run(), run()] == [False, False] and not list(folder.iterdir())


def test_only_the_newest_entries_stay(folder, monkeypatch):
    run(2)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    run(3)
    monkeypatch.setattr(cache, "MOST_ENTRIES", 1)
    assert [run(3), run(2)] == [True, False]
