import dataclasses

import jax

from jax_blorc.numerics.compiling import jit_by_class


def multiplier(factor):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Times:
        number: float

        def product(self):
            return factor * self.number

    return Times(1.0)


def test_each_class_gets_its_own_program_and_keeps_it():
    """A plain `jax.jit` of JAX 0.10 gets dozens of these wrong."""
    traces = []

    @jit_by_class("offset")
    def product(own, offset):
        traces.append(offset)
        return own.product() + offset

    multipliers = list(map(multiplier, range(200)))
    assert [product(own, 0) for own in 2 * multipliers] == 2 * list(range(200))
    assert traces == [0] * 200
