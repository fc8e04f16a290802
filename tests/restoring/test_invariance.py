"""A camera's offset and the data's units change nothing in `model(y, sigma, A=A)`, in float32."""

import jax
import numpy as np
import pytest
import scipy.sparse
from references import rms
from skimage import data

import jax_blorc as blorc

SIDE = 24
IMAGE = data.camera()[60:156:4, 200:296:4].astype(np.float32)
ROWS, COLUMNS = np.indices(IMAGE.shape, np.float32) / SIDE
KERNEL = np.outer(*[np.hanning(7)[1:-1]] * 2).astype(np.float32) / 9
SAMPLED = np.random.default_rng(0).random(IMAGE.shape) < 0.4
LOW = SAMPLED | np.fft.ifftshift(np.hypot(ROWS - 0.5, COLUMNS - 0.5) < 0.15)
MAPS = np.array([(1 + ROWS) * np.exp(2j * COLUMNS), (2 - ROWS) * np.exp(-1j * ROWS)], np.complex64)
MATRIX = (np.eye(50, 64) + np.eye(50, 64, 1) + np.eye(50, 64, 14)).astype(np.float32)
FORWARD_MODELS = {
    "none": None,
    "periodic blur": blorc.Blur(KERNEL),
    "valid blur": blorc.Blur(KERNEL, "valid"),
    "mask": blorc.Mask(SAMPLED),
    "fourier": blorc.Fourier(LOW),
    "coils": blorc.Coils(MAPS, LOW),
    "radon": blorc.Radon(SIDE, np.arange(0, 180, 12.0)),
    "function": blorc.LinearFunction(lambda x: x[::2] + x[1::2], IMAGE.shape),
    "matrix": MATRIX,
    "sparse": scipy.sparse.csr_array(MATRIX),
}


@pytest.mark.parametrize("name", FORWARD_MODELS)
@pytest.mark.partly_slow
def test_offset_and_scale_change_nothing(rng, name):
    A, is_series = FORWARD_MODELS[name], name in ("matrix", "sparse")
    x = np.repeat(rng.uniform(0, 255, 8), 8).astype(np.float32) if is_series else IMAGE
    model = blorc.pretrained("steps" if is_series else "photo-convex")
    reconstruct = jax.jit(lambda model, y, sigma: model(y, sigma, A=A))  # The model's parameters are traced.

    def measured(x):
        return np.asarray(x if A is None else A @ x if is_series else A.apply(x))

    sigma = np.float32(0.03 * measured(x).std())
    noise = sigma * rng.standard_normal(measured(x).shape, np.float32)
    errors = []
    for offset, scale in np.float32([(-x.mean(), 1), (0, 1), (3000, 1), (-60000, 1), (0, 1e-20), (3000, 1e20)]):
        result = np.asarray(reconstruct(model, (measured(x + offset) + noise) * scale, sigma * scale))
        assert result.real.dtype == np.float32
        errors.append(rms(np.abs(result / scale - offset - x), 0))
    np.testing.assert_allclose(errors, errors[0], rtol=0.02)


def test_a_model_that_penalises_the_offset_still_does(rng):
    model, y = blorc.Model(blorc.Convolution(np.full((1, 1), 2.0)), 1.0), rng.normal(100, 1, 50)
    result = model(y, 1.0, A=blorc.Mask(np.ones(50, bool)), options=blorc.Options())
    np.testing.assert_allclose(result, y - 2, atol=1e-3)
