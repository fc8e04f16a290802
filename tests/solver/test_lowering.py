"""Every entry that runs under `jit`, lowered for CUDA and TPU. Nothing is run on such a device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from references import steps

import jax_blorc as blorc
from jax_blorc.learning.defaults import default_optimizer
from jax_blorc.solver.inputs.padding import good_length

QUIET = blorc.Options(warn=False, max_iter=500)
LONG = 30_011  # A prime.
CHAIN, TREND = 0.1 * np.diff(np.eye(12), axis=0), blorc.Convolution(np.array([[1.0, -2, 1]]))
BANK = blorc.Convolution(np.random.default_rng(0).normal(size=(3, 3, 3)))


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def lowered(function, shape, platforms=("cuda", "tpu")):
    program = jax.jit(lambda y: jax.tree.leaves(function(y)))
    return jax.export.export(program, platforms=platforms)(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()


def longest_loop(program):
    """The largest constant with which the condition of a loop compares a counter."""
    limits = [0]
    for function in program.split("func.func"):
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i32>", function))
        for condition in re.findall(r"cond \{(.*?)\} do \{", function, re.DOTALL):
            limits += [int(constants.get(name, 0)) for name in re.findall(r"compare +LT, \S+ (%\w+)", condition)]
    return max(limits)


def fft_lengths(program):
    return {int(n) for own in re.findall(r"stablehlo.fft.*length = \[(.*?)\]", program) for n in own.split(",")}


def assert_portable(program):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert all(product.count("HIGHEST") == 2 for product in products)
    assert "xf32>" in program and not re.search(r"f64>|callback|xla_cpu", program)
    assert longest_loop(program) <= 1000


def with_gradient(W, A=None, options=QUIET, **terms):
    def loss(W, y):
        return jnp.sum(jnp.abs(blorc.reconstruct(W, y, A, options=options, **terms)) ** 3)

    return lambda y: jax.grad(loss, (0, 1))(W, y)


def training_step(start, A=None):
    optimizer = optax.adam(1e-3)
    state = blorc.train_init(start, optimizer)
    return lambda y: blorc.train_step(state, y, y, optimizer=optimizer, A=A, options=QUIET)[0].W


def through(A, W=BANK):
    return lambda x: with_gradient(W, A)(A.apply(x))


def model_call(name, **more):
    return jax.grad(lambda y: jnp.sum(blorc.pretrained(name)(y, 0.1, options=QUIET, **more) ** 2))


def reweighted():
    return blorc.Reweighted.create(BANK, 0.1, key=jax.random.key(0), passes=1)


def forward_mode(y):
    options = blorc.Options(warn=False, max_iter=500, differentiation="forward")
    return jax.jvp(lambda y: blorc.denoise(CHAIN, y, options=options), (y,), (y,))


def helpers(y):
    pieces, noisy = blorc.patches.extract(y, (4,), 2), blorc.signals.add_noise(jax.random.key(0), y, 0.1)
    closed = blorc.closed_form.minimiser(np.float32(CHAIN), y, blorc.closed_form.sign_pattern(np.float32(CHAIN), y))
    return blorc.patches.assemble(pieces, y.shape, (4,), 2), blorc.signals.psnr(noisy, y), closed


# Each makes a function, and gives the shape of its argument.
QUICK = {
    "series": lambda: (with_gradient(TREND), (2, LONG)),
    "train_step, dense": lambda: (training_step(CHAIN), (4, 12)),
    "train_step, image": lambda: (training_step(BANK), (2, 67, 101)),
}
SLOW = {
    "solve": lambda: (lambda y: blorc.solve(CHAIN, y, weights=y[:, 1:] ** 2, options=QUIET), (4, 12)),
    "denoise under vmap": lambda: (jax.vmap(lambda y: blorc.denoise(TREND, y, options=QUIET)), (2, LONG)),
    "forward mode": lambda: (forward_mode, (4, 12)),
    "complex": lambda: (lambda y: with_gradient(CHAIN, 1j * np.eye(12))(y + 0j), (4, 12)),
    "sparse": lambda: (lambda y: blorc.solve(scipy.sparse.eye_array(3000), y, options=QUIET), (3000,)),
    "volume": lambda: (with_gradient(blorc.transforms.total_variation(3, 0.1)), (8, 16, 67)),
    "quantile trend": lambda: (with_gradient(TREND, datafit=blorc.datafits.Quantile(0.3), bounds=(0, 1)), (LONG,)),
    "logistic": lambda: (with_gradient(CHAIN, np.ones((9, 12)), datafit=blorc.datafits.Logistic()), (4, 9)),
    "groups": lambda: (with_gradient(blorc.Grouped(BANK), datafit=blorc.datafits.Poisson()), (2, 40, 40)),
    "masked series": lambda: (with_gradient(TREND, blorc.Mask(np.arange(LONG) % 3 > 0)), (LONG,)),
    "train_step, matrix": lambda: (training_step(CHAIN, np.eye(12)), (4, 12)),
    "train_step, mask": lambda: (training_step(BANK, blorc.Mask(np.eye(10, dtype=bool))), (2, 10, 10)),
    "train_step, Reweighted": lambda: (training_step(reweighted()), (2, 40, 40)),
    "Blur": lambda: (through(blorc.Blur(np.ones((3, 3)), "valid")), (40, 40)),
    "Fourier": lambda: (through(blorc.Fourier(np.eye(40) < 1)), (40, 40)),
    "Coils": lambda: (through(blorc.Coils(np.ones((2, 40, 40), np.complex64), np.eye(40) < 1)), (40, 40)),
    "Radon": lambda: (through(blorc.Radon(40, np.linspace(0, 170, 8))), (40, 40)),
    "LinearFunction": lambda: (through(blorc.LinearFunction(jnp.cumsum, (12,)), CHAIN), (12,)),
    "photo": lambda: (model_call("photo", channel_axis=-1), (67, 40, 3)),
    "photo-convex through a blur": lambda: (model_call("photo-convex", A=blorc.Blur(np.ones((3, 3)))), (48, 48)),
    "series model": lambda: (model_call("series"), (LONG,)),
    "steps model": lambda: (model_call("steps"), (LONG,)),
    "helpers": lambda: (helpers, (12,)),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_float32_program_for_an_accelerator(name):
    program = lowered(*(QUICK | SLOW)[name]())
    assert_portable(program)
    assert all(good_length(n) == n for n in fft_lengths(program))


def test_these_checks_do_see_what_only_a_cpu_gets():
    program = lowered(lambda y: blorc.denoise(BANK, y, options=QUIET), (67, 67), ("cpu",))
    assert "f64>" in program and fft_lengths(program) == {good_length(67)}
    assert longest_loop(lowered(lambda y: jax.lax.scan(lambda a, b: (a + b, a), 0.0, y), (LONG,))) == LONG


@pytest.mark.parametrize(("W", "shape"), [(TREND, (LONG,)), (CHAIN, (4, 12))], ids=["series", "dense"])
@pytest.mark.partly_slow
def test_portable_on_a_cpu_is_the_program_of_an_accelerator(W, shape):
    def operations(method, platform):
        options = blorc.Options(warn=False, max_iter=500, method=method)
        program = lowered(lambda y: blorc.denoise(W, y, options=options), shape, (platform,))
        return program, [program.count(f"stablehlo.{name}") for name in ("while", "fft", "dot_general", "round")]

    assert operations("portable", "cuda")[1] == operations("auto", "cuda")[1]
    on_cpu, _ = operations("portable", "cpu")
    assert_portable(on_cpu)
    assert "stablehlo.round" in on_cpu  # The compensated products.


def test_the_optimizer_of_deep_maps_asks_for_full_precision():
    start = blorc.Reweighted.create(BANK, 0.1, key=jax.random.key(0), dilations=(1, 2))
    optimizer = default_optimizer(start, 0.1, steps=100)
    program = lowered(lambda _: optimizer.update(start, optimizer.init(start), start), ())
    assert program.count("dot_general") > 5
    assert_portable(program)


def test_exporting_the_warning_fails_with_the_remedy():
    with pytest.raises(ValueError, match=r"Options\(warn=False\)"):
        lowered(lambda y: blorc.denoise(CHAIN, y, options=blorc.Options(max_iter=5)), (12,))


def test_the_batch_of_an_exported_program_can_be_left_open(rng):
    options = blorc.Options(warn=False, max_iter=30)
    gradient = jax.jit(jax.grad(lambda y: jnp.sum(blorc.denoise(CHAIN, y, options=options) ** 3)))
    exported = jax.export.export(gradient)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 12"), np.float32))
    y = np.float32(steps(rng, 70, 12)[1])
    np.testing.assert_allclose(exported.call(y), gradient(y), atol=1e-3)
    with pytest.raises(ValueError, match="only batch axes"):
        lowered(lambda y: blorc.denoise(TREND, y, options=QUIET), jax.export.symbolic_shape("2, n"))


@pytest.mark.parametrize("name", ["series", "train_step, dense", "photo", "photo-convex through a blur"])
@pytest.mark.slow
def test_an_open_batch_lowers_for_accelerators(name):
    function, shape = (QUICK | SLOW)[name]()
    assert_portable(lowered(function, (*jax.export.symbolic_shape("b"), *shape[name in QUICK :])))
