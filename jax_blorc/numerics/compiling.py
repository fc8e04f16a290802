"""`jax.jit` for functions whose arguments may be dataclasses of any class."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@jax.tree_util.register_static
class _Classes(int):
    """The hash of a tree structure."""


def jit_by_class(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`static` names the static arguments.

    The tree structures of two dataclasses with the same number of fields compare as equal, and only their hashes
    differ. So the cache of JAX 0.10 now and then runs the program of one for the other, unless that hash is in its key.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def keyed(*arguments: Any, classes: _Classes, **keywords: Any) -> Any:
            return function(*arguments, **keywords)

        compiled = jax.jit(keyed, static_argnames=static)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return compiled(*arguments, classes=_Classes(hash(jax.tree.structure((arguments, keywords)))), **keywords)

        return call

    return decorate
