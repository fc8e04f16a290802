import os
from pathlib import Path

# Two workers share the cores, and idle BLAS threads spin. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 30_000


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do; the default compiles faster")


def pytest_configure(config):
    if config.getoption("--optimised"):
        return
    # The suite spends most of its time compiling small programs.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
        os.environ.setdefault(
            "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in filter(lambda own: own.get_closest_marker("partly_slow"), items):
        if item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """The command must not write to the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled solve holds hundreds of memory mappings. Linux allows a process 65,530, and XLA crashes there."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
