"""An epoch on the cores of one CPU. XLA keeps a solve on one core, so threads share each batch instead."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_blorc.learning.step import Batch, Sums, TrainState, descend, summed_loss, sums_of
from jax_blorc.numerics.cores import THREADS
from jax_blorc.solver.options import Options

# Beyond this much scratch memory, the C library maps fresh pages for each call, which doubles its time.
REUSED_BYTES = 2**25

# From an entry of the epoch's plan, the arrays that all steps share, and indices into the batch, to those pairs.
Draw = Callable[[Any, Any, Array], Batch]


def parts_for(batch_size: int) -> int:
    """Among how many threads a batch is shared. Equal parts need only one program."""
    if jax.default_backend() != "cpu":
        return 1
    return max(parts for parts in range(1, THREADS + 1) if batch_size % parts == 0)


def threaded_epoch(
    draw: Draw, batch_size: int, optimizer: optax.GradientTransformation, options_of: Callable[[TrainState], Options]
) -> Callable[[TrainState, Any, Any], tuple[TrainState, Any]]:
    """A function from the state, a plan and the shared arrays to the new state and a record of each step."""
    everyone, threads = np.arange(batch_size, dtype=np.int32), parts_for(batch_size)

    @jax.jit
    def measure(state: TrainState, entry: Any, shared: Any, members: Array) -> Sums:
        return sums_of(state.W, draw(entry, shared, members), options_of(state))[0]

    @jax.jit
    def update(state: TrainState, entry: Any, shared: Any, measured: list[Sums]) -> tuple[TrainState, Any]:
        def loss_of(W: Any) -> Array:
            return summed_loss(W, draw(entry, shared, jnp.asarray(everyone)), options_of(state))[0]

        sums = jax.tree.map(lambda *terms: sum(terms), *measured)
        following, skipped = descend(state, sums, optimizer, loss_of)
        return following, (sums.loss / sums.pairs, sums.unconverged, skipped)

    def compiled(*arguments: Any) -> tuple[Any, np.ndarray]:
        """The program for one part, and the parts: one for each thread, or more if those would be too large."""
        size = batch_size // threads
        program = measure.lower(*arguments, everyone[:size]).compile()
        memory = program.memory_analysis()
        if memory is not None and memory.temp_size_in_bytes > REUSED_BYTES:
            fitting = size * REUSED_BYTES // memory.temp_size_in_bytes
            size = max((smaller for smaller in range(1, fitting + 1) if size % smaller == 0), default=size)
            program = measure.lower(*arguments, everyone[:size]).compile()
        return program, everyone.reshape(-1, size)

    def epoch(state: TrainState, plan: Any, shared: Any) -> tuple[TrainState, Any]:
        entries, record = list(plan), []
        # JAX's settings are local to a thread, so the program is made on this one.
        program, parts = compiled(state, entries[0], shared)
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            for entry in entries:
                running = [pool.submit(_finished, program, state, entry, shared, members) for members in parts]
                state, seen = update(state, entry, shared, [part.result() for part in running])
                record.append(seen)
        return state, tuple(map(np.stack, zip(*jax.device_get(record), strict=True)))

    return epoch


def _finished(program: Callable[..., Any], *arguments: Any) -> Any:
    return jax.block_until_ready(program(*arguments))
