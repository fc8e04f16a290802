import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_blorc.cli import cache, traces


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


def test_a_trace_is_kept_for_each_kind_of_call(tmp_path, monkeypatch):
    traced = []

    def power(arrays, exponent):
        traced.append(exponent)
        return arrays["x"] ** exponent

    def call(values, exponent):
        return traces.traced_once(power, tmp_path)({"x": np.array(values)}, exponent).tolist()

    assert [call([2.0], 2), call([3.0], 2), call([3.0], 3), call([1.0, 2], 2)] == [[4], [9], [27], [1, 4]]
    assert traced == [2, 3, 2]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:50])
    assert call([2.0], 2) == call([-2.0], 2) == [4] and len(traced) == 4
    monkeypatch.setattr(traces, "_source", lambda: b"another release")
    assert call([2.0], 2) == [4] and len(traced) == 5
    assert traces.traced_once(power, tmp_path / "missing")({"x": 2.0}, 2) == 4
