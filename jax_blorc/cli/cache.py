"""Keep compiled programs in the user's cache folder, between runs of the command.

The cache is JAX's own. But JAX writes an entry in place, never replaces one, and under zstd would run a damaged one. So
each gets a checksum, and an entry that does not match it is removed before JAX can load it.
"""

import contextlib
import hashlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_ENTRIES = 100  # Programs. The oldest go first.
LEAST_SECONDS = 0.1  # A program that compiles faster is not kept.


def cache_folder() -> Path:
    """Each system's usual place, unless XDG_CACHE_HOME names another."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA", ""))
    if not base.is_absolute():
        base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return base / "jax-blorc"


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """Use the cache within the block, unless it is out of order, or the user has set JAX's own."""
    settings = jax.config.values
    ours = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    folder = _prepared() if ours else None
    if folder is None:
        yield
        return
    before = settings["jax_persistent_cache_min_compile_time_secs"]
    _configure(str(folder), LEAST_SECONDS)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        _configure(None, before)
        with contextlib.suppress(OSError):
            _seal(folder)


def _configure(folder: str | None, least_seconds: float) -> None:
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)


def _prepared() -> Path | None:
    """The folder, holding only whole and recent entries."""
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None  # Entries are machine code, which nobody else may be able to put there.
        entries = sorted(folder.glob("*-cache"), key=lambda entry: entry.stat().st_mtime, reverse=True)
        for age, entry in enumerate(entries):
            seal = _seal_of(entry)
            if age >= MOST_ENTRIES or not seal.is_file() or seal.read_bytes() != _checksum(entry):
                entry.unlink(missing_ok=True)
        for seal in folder.glob("*.sha256"):
            if not seal.with_suffix("").exists():
                seal.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    return folder


def _seal(folder: Path) -> None:
    for entry in folder.glob("*-cache"):
        if not _seal_of(entry).exists():
            _seal_of(entry).write_bytes(_checksum(entry))


def _seal_of(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.sha256")


def _checksum(entry: Path) -> bytes:
    return hashlib.sha256(entry.read_bytes()).hexdigest().encode()
