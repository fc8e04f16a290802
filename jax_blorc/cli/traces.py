"""Keep traced programs too. JAX's cache finds a program only after tracing it, which takes a quarter of a run."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

import jax_blorc


def traced_once(function: Callable[..., jax.Array], folder: Path) -> Callable[..., jax.Array]:
    """`function(arrays, *constants)`, through a trace in `folder` for each kind of call."""
    programs: dict[str, Callable[..., jax.Array]] = {}
    lock = threading.Lock()

    def call(arrays: Any, *constants: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(arrays)
        kind = repr((structure, [jax.typeof(leaf) for leaf in leaves], constants))

        def flat(*leaves: Any) -> jax.Array:
            return function(jax.tree.unflatten(structure, leaves), *constants)

        with lock:
            if kind not in programs:
                programs[kind] = jax.jit(_kept(flat, leaves, folder / f"trace-{_digest(kind)}-cache"))
        return programs[kind](*leaves)

    return call


def _kept(function: Callable[..., jax.Array], arguments: list[Any], entry: Path) -> Callable[..., jax.Array]:
    with contextlib.suppress(Exception):  # Whatever is wrong with the entry, a new trace replaces it.
        return jax.export.deserialize(bytearray(entry.read_bytes())).call
    try:
        trace = jax.export.export(jax.jit(function))(*arguments).serialize()
    except (ImportError, ValueError, NotImplementedError):  # The plain call works, or raises the error itself.
        return function
    with contextlib.suppress(OSError):
        entry.write_bytes(trace)
    # Through the same bytes as a later run, which then finds the same compiled program.
    return jax.export.deserialize(trace).call


def _digest(kind: str) -> str:
    """Of all that a trace depends on."""
    surroundings = jax.__version__, jaxlib.__version__, jax.default_backend(), jax.device_count(), jax.config.values
    return hashlib.sha256(_source() + repr((kind, surroundings)).encode()).hexdigest()


@functools.cache
def _source() -> bytes:
    return b"".join(file.read_bytes() for file in sorted(Path(jax_blorc.__file__).parent.rglob("*.py")))
