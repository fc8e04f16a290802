"""The closed-form derivative of the minimiser.

Near the solution, each term's response z and dual u are smooth functions of one `offset` t, and of the term's own
arrays. For ℓ1, t is the dual of an active row and the response of any other. Then (x, t) is the root of

    Aᵀ(Ax − y) + Σ Kⱼᵀuⱼ(tⱼ) = 0        Kⱼx − anchorⱼ − zⱼ(tⱼ) = 0

which is the paper's Theorem 1. Theorem 2: so d(x, t) is −J⁻¹ times the change of these residuals at a fixed (x, t),
where J is their Jacobian. The Lemma is its transpose. A solve with J or with Jᵀ is the same problem with each term
`linearised`. The custom rules supply that solve, and JAX transposes the residuals, which gives ∇W = −(upᵀ + vxᵀ),
∇y = Ap and the rest for every operator and every term.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import is_inexact
from jax_blorc.numerics.batch import summed
from jax_blorc.numerics.hints import stored
from jax_blorc.penalties.base import Face
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.carry import Carry, packed
from jax_blorc.solver.linearised import LinearSolution, solve_linear
from jax_blorc.solver.minimise import Linearisation
from jax_blorc.solver.objective import Data, Objective, Operators
from jax_blorc.solver.options import Options, WarmStart
from jax_blorc.solver.parts import Block
from jax_blorc.solver.refusals import first_order_only, reverse_only, without_derivative
from jax_blorc.solver.reporting import DERIVATIVE, with_warning


class Root(NamedTuple):
    """The unknowns above, or the residuals of their equations."""

    x: Array
    offsets: tuple[Array, ...]


class Inputs(NamedTuple):
    """What the minimiser can be differentiated in."""

    operators: Operators
    data: Data

    @property
    def blocks(self) -> tuple[Block, ...]:
        return Objective.of(*self).blocks


class Inverse(NamedTuple):
    """Solves the linearised problem. Nothing here has a derivative."""

    inputs: Inputs
    options: Options
    at: Linearisation
    warm: WarmStart | None = None

    def __call__(self, top: Array, bottoms: tuple[Array, ...] | None) -> LinearSolution:
        return _solve_batch((self.inputs.operators, self.options), (self.inputs.data, self.at, self.warm, top, bottoms))


@fold_vmap
def _solve_batch(shared: Any, batch: Any) -> LinearSolution:
    operators, options = shared
    found = solve_linear(operators, options, *batch)
    if options.warn:
        found = with_warning(found, DERIVATIVE, options.max_iter, found, jnp.ones_like(found.converged))
    return found


def frozen(tree: Any, options: Options) -> Any:
    """`stop_gradient`. In reverse mode a second derivative would then be wrong, so it raises an error."""

    def stopped(leaf: Array) -> Array:
        if not is_inexact(leaf):
            return leaf
        return lax.stop_gradient(leaf if options.differentiation == "forward" else first_order_only(leaf))

    return jax.tree.map(lambda leaf: stopped(jnp.asarray(leaf)), tree)


def differentiable_x(inputs: Inputs, options: Options, inverse: Inverse, x: Array, carry: Carry | None) -> Array:
    """The minimiser found for frozen inputs, with its derivatives in these live ones."""
    faces = inverse.at.faces
    root = Root(x, tuple(jnp.zeros_like(face.dual) for face in faces))
    if options.differentiation == "forward":
        return _forward_root(inputs, inverse, root).x
    probe = jnp.asarray(options.probe, x.dtype) + jnp.zeros_like(x, shape=x.shape[:1])
    # The duals get their gradient from Kp as the solve has it. For a smooth p, Kp is far below p's rounding.
    responses, duals = _on_graphs(inputs, faces, root)
    residuals = _residuals(inputs, x, responses, lax.stop_gradient(duals)), duals
    return _reverse_root(jax.tree.map(reverse_only, residuals), probe, carry, inverse, x)


def theorem_1_residuals(inputs: Inputs, faces: tuple[Face, ...], root: Root) -> Root:
    """The two equations above. For ℓ1 and A = I their root is x = P(y − W±ᵀs)."""
    return _residuals(inputs, root.x, *_on_graphs(inputs, faces, root))


def _on_graphs(inputs: Inputs, faces: tuple[Face, ...], root: Root) -> tuple[list[Array], list[Array]]:
    """Each term's z and u."""
    blocks, datafit = inputs.blocks, inputs.data.datafit
    pairs = (block.term.graph(*where) for block, *where in zip(blocks, faces, root.offsets, strict=True))
    responses, duals = map(list, zip(*pairs, strict=True))
    if datafit is not None:  # A sample without weight is no part of its term, but has a derivative in that weight.
        fixed, y, prediction = lax.stop_gradient((datafit, inputs.data.y, blocks[0].apply(root.x)))
        duals[0] += jnp.where(
            datafit.weights > 0,
            0,
            datafit.weights * jnp.nan_to_num(fixed.loss_slope(prediction, y), posinf=0, neginf=0),
        )
    return responses, duals


def _residuals(inputs: Inputs, x: Array, responses: list[Array], duals: list[Array]) -> Root:
    (operators, data), blocks = inputs, inputs.blocks
    stationarity = summed(map(Block.adjoint, blocks, duals))
    if data.datafit is None:
        A = operators.A.with_own(data.own_arrays)
        misfit = A.apply(x) - data.y
        stationarity += A.adjoint(
            misfit if operators.sample_weights is None else operators.sample_weights[None] * misfit
        )
    return Root(stationarity, tuple(block.response(x) - z for block, z in zip(blocks, responses, strict=True)))


# Reverse mode.


@jax.custom_vjp
def _reverse_root(residuals: tuple[Root, list[Array]], probe: Array, carry: Any, inverse: Inverse, x: Array) -> Array:
    return x


def lemma_gradient(saved: tuple[Inverse, Array], cotangent: Array) -> tuple[Any, Array, Carry | None, None, None]:
    """−(p, v) = −J⁻ᵀ[cotangent; 0] is the gradient in the residuals, and −Kp that in the duals.

    JAX takes it on to W outside this rule, where a `vmap` sums over its signals in one matrix product.
    """
    inverse, x = saved
    found = inverse(stored(-without_derivative(cotangent)), None)
    p, v, converged = stored((found.x, tuple(found.duals), found.converged))
    carry = inverse.warm and Carry(packed(x, [face.dual for face in inverse.at.faces]), packed(p, v))
    return (Root(p, v), found.responses), (~converged).astype(cotangent.dtype), carry, None, None


_reverse_root.defvjp(lambda residuals, probe, carry, inverse, x: (x, (inverse, x)), lemma_gradient)


# Forward mode.


@jax.custom_jvp
def _forward_root(inputs: Inputs, inverse: Inverse, root: Root) -> Root:
    return root


@_forward_root.defjvp
def theorem_2_differential(primals: Any, tangents: Any) -> tuple[Root, Root]:
    """−J⁻¹ times the change of the residuals.

    It is written in terms of the live inputs and of `_forward_root` itself, so that it has derivatives too.
    """
    inputs, inverse, _ = primals
    root, faces = _forward_root(*primals), inverse.at.faces
    _, change = jax.jvp(lambda inputs: theorem_1_residuals(inputs, faces, root), (inputs,), tangents[:1])

    # One array, since JAX cannot transpose a solve in which part of the right-hand side is a constant.
    def as_vector(unknowns: Root) -> Array:
        return jnp.concatenate([lax.collapse(leaf, 1) for leaf in jax.tree.leaves(unknowns)], axis=1)

    def as_root(vector: Array) -> Root:
        shapes = [leaf.shape for leaf in jax.tree.leaves(root)]
        x, *offsets = map(jnp.reshape, lax.split(vector, [math.prod(shape[1:]) for shape in shapes], axis=1), shapes)
        return Root(x, tuple(offsets))

    def multiply(vector: Array) -> Array:
        return as_vector(jax.jvp(lambda root: theorem_1_residuals(inputs, faces, root), (root,), (as_root(vector),))[1])

    def offsets_for(responses: Any, duals: Any) -> tuple[Array, ...]:
        each_term = zip(inverse.inputs.blocks, faces, responses, duals, strict=True)
        return tuple(block.term.offset_for(*change) for block, *change in each_term)

    def solve(_: Any, rhs: Array) -> Array:
        found = inverse(*as_root(rhs))
        return as_vector(Root(found.x, offsets_for(found.responses, found.duals)))

    def solve_transposed(_: Any, rhs: Array) -> Array:
        """The right-hand side in t splits into a shift of the responses and one of the duals."""
        top, bottoms = as_root(rhs)
        zeros = jax.tree.map(jnp.zeros_like, bottoms)
        of_responses, of_duals = offsets_for(zeros, bottoms), offsets_for(bottoms, zeros)
        found = inverse(top + summed(map(Block.adjoint, inverse.inputs.blocks, of_duals)), of_responses)
        return as_vector(Root(found.x, tuple(map(jnp.subtract, found.duals, of_duals))))

    # Declared as a linear solve, the loop is transposed and differentiated through `multiply` alone.
    return root, as_root(lax.custom_linear_solve(multiply, -as_vector(change), solve, solve_transposed))
