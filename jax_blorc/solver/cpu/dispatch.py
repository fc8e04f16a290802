"""Give a CPU one program and other platforms another, without tracing both."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jax_blorc.numerics.arrays import is_concrete

Flat = Callable[..., Sequence[Array]]


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """`lax.platform_dependent`. The default device's branch is traced now, and the other only if it is compiled."""
    expects_cpu = jax.default_backend() == "cpu"
    likely, unlikely = (on_cpu, elsewhere) if expects_cpu else (elsewhere, on_cpu)
    program, results = jax.make_jaxpr(likely, return_shape=True)(*arguments)
    (leaves, structure), x64 = jax.tree.flatten(arguments), jax.config.read("jax_enable_x64")

    def flat(*leaves: Array) -> Sequence[Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(unlikely(*jax.tree.unflatten(structure, leaves)))

    def deferred(*leaves: Array) -> Sequence[Array]:
        if not is_concrete(program.consts):  # A user's operator closes over a tracer, which will be gone by then.
            return flat(*leaves)
        return _deferred.bind(*leaves, function=flat, results=tuple(program.out_avals), x64=x64)

    traced = jax.jit(jaxpr_as_fun(program))  # This keeps its float64 constants out of the other platform's program.
    cpu, default = (traced, deferred) if expects_cpu else (deferred, traced)
    return jax.tree.unflatten(jax.tree.structure(results), lax.platform_dependent(*leaves, cpu=cpu, default=default))


def lowered_with_x64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which enables 64 bits in passing.

    JAX lowers some operations, such as `argmax`, to 64-bit integers only while that setting is on. The library's own
    code avoids them.
    """
    program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def flat(*arrays: Array) -> Sequence[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, arrays[:count], *arrays[count:])

    count, arrays = len(program.consts), (*program.consts, *jax.tree.leaves(arguments))
    found = _deferred.bind(*arrays, function=flat, results=tuple(program.out_avals), x64=True)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def _mapped(arrays: Sequence[Array], axes: Sequence[int | None], *, function: Flat, results: Any, x64: bool) -> Any:
    with jax.enable_x64(x64):
        return jax.vmap(function, tuple(axes))(*arrays), [0] * len(results)


def _lowered(context: Any, *arrays: Any, function: Flat, results: Any, x64: bool) -> Any:
    with jax.enable_x64(x64):
        return mlir.lower_fun(function)(context, *arrays)


_deferred = Primitive("blorc_deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *arrays, function, results, x64: function(*arrays))
_deferred.def_abstract_eval(lambda *arrays, function, results, x64: results)
batching.primitive_batchers[_deferred] = _mapped
mlir.register_lowering(_deferred, _lowered)
