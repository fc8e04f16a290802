import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_blorc.numerics.cores import threaded_map, usable_cores
from jax_blorc.restoring.stacks import tiles


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 6),
        ({"cpu.max": "max 100000\n"}, 6),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "20000 100000\n"}, 1),
        ({"cpu.max": "900000 100000\n"}, 6),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 6),
    ],
)
def test_cores_are_limited_by_affinity_and_by_a_containers_quota(monkeypatch, tmp_path, files, cores):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores


def settings_seen(_):
    made = jnp.zeros(1)
    return made.dtype, made.device, jax.config.jax_disable_jit, threading.get_ident()


def test_threads_take_on_the_callers_settings():
    device = jax.devices()[2]
    with jax.enable_x64(False), jax.default_device(device), jax.disable_jit(), threaded_map() as mapped:
        ((*seen, thread),) = mapped(settings_seen, [None])
    assert seen == [np.float32, device, True] and thread != threading.get_ident()


def test_a_setting_that_cannot_be_passed_on_keeps_the_work_on_the_callers_thread(monkeypatch):
    with jax.enable_x64(False):
        monkeypatch.delattr(jax, "enable_x64")
        with threaded_map() as mapped:
            ((dtype, *_, thread),) = mapped(settings_seen, [None])
    assert dtype == np.float32 and thread == threading.get_ident()


def test_tiles_run_on_the_callers_default_device():
    def device_number(batch):
        return np.full(batch.shape, jnp.zeros(1).device.id, np.float32)

    with jax.default_device(jax.devices()[3]):
        blended = tiles.map_tiles(device_number, [np.zeros((1, 100))], tiles.Tiling((32,), 4, 1))
    np.testing.assert_allclose(blended, 3, rtol=1e-6)
