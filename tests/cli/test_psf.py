import numpy as np
import pytest
import scipy.signal
import tifffile
from PIL import Image
from references import rms
from skimage import data

import jax_blorc as blorc
from jax_blorc.cli import main
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.psf import read_psf
from jax_blorc.restoring import deconvolving

PSF = np.array([[0, 0, 0, 0, 40], [0, 0, 0, 90, 0], [7, 30, 120, 0, 0], [0, 0, 60, 0, 0]], np.uint8)
SCENE = data.camera()[80:140, 210:280].astype(float)
BLURRED, TRUE = scipy.signal.convolve(SCENE, PSF / PSF.sum(), "valid"), SCENE[1:-2, 2:-2]


@pytest.mark.slow
def test_a_stack_is_deconvolved_in_place_with_its_dtype_and_its_gaps(tmp_path, monkeypatch, rng, capsys):
    monkeypatch.chdir(tmp_path)
    stack = rng.normal(100 * BLURRED + 5000, 150, (2, *BLURRED.shape)).astype(np.uint16)
    stack[1, 5, 5] = 0
    tifffile.imwrite("stack.tif", stack)
    Image.fromarray(PSF).save("psf.png")
    assert main(["denoise", "stack.tif", "-o", "out.tif", "--psf", "psf.png", "--missing", "0"]) == 0
    result = tifffile.imread("out.tif")
    assert result.dtype == np.uint16 and result[1, 5, 5] == 0 and "measured as white" in capsys.readouterr().out
    for frame in result:
        assert rms(frame[9:] / 100 - 50, TRUE[9:]) < 0.5 * rms(BLURRED, TRUE)

    np.save("volume.npy", np.ones((3, 3, 3)))
    assert main(["denoise", "psf.png", "-o", "new.png", "--psf", "volume.npy", "--missing", "0"]) == 1
    assert "plane of focus" in capsys.readouterr().err and not (tmp_path / "new.png").exists()


@pytest.mark.slow
def test_tiles_leave_no_seams(monkeypatch, rng):
    model, kernel = blorc.Model(blorc.transforms.difference_filters(1, 0.1), 0.1), np.array([0.5, 0.3, 0.2])
    y = rng.normal(np.convolve(np.repeat(rng.random(30), 10), kernel, "valid"), 0.02)
    whole = deconvolving.deblurred(model, y, kernel, 0.02, None)
    monkeypatch.setitem(deconvolving.TILE_SIDES, 1, 100)
    assert 0 < np.abs(deconvolving.deblurred(model, y, kernel, 0.02, None) - whole).max() < 0.02


@pytest.mark.parametrize("name", ["psf.npy", "psf.csv", "psf.png"])
def test_a_psf_is_scaled_and_trimmed_round_its_centre(tmp_path, name):
    padded = np.pad(PSF, 3)
    np.save(tmp_path / "psf.npy", padded)
    np.savetxt(tmp_path / "psf.csv", padded, delimiter=",", fmt="%d")
    Image.fromarray(np.dstack([padded] * 3)).save(tmp_path / "psf.png")
    np.testing.assert_allclose(read_psf(tmp_path / name).values, PSF / PSF.sum())


@pytest.mark.parametrize(("values", "message"), [([[1.0, -1]], "sums to 0"), ([[1, np.nan]], "NaN")])
def test_a_bad_psf_is_refused(tmp_path, values, message):
    np.save(tmp_path / "psf.npy", values)
    with pytest.raises(FileError, match=message):
        read_psf(tmp_path / "psf.npy")


def gaussian(side, width, down=0, across=0):
    axis = np.arange(side) - side // 2
    return np.outer(*(np.exp(-0.5 * ((axis - shift) / width) ** 2) for shift in (down, across)))


def mended(tmp_path, values, side):
    """Padded or cropped to `side`, round its centre."""
    np.save(tmp_path / "psf.npy", values)
    padded = np.pad(read_psf(tmp_path / "psf.npy").values, side)
    return padded[tuple(slice(size // 2 - side // 2, size // 2 - side // 2 + side) for size in padded.shape)]


@pytest.mark.parametrize(("side", "width"), [(3, 0.7), (9, 3), (15, 0.4), (15, 1.5), (16, 2), (64, 2)])
def test_a_psf_on_its_corner_is_moved_to_its_middle(tmp_path, capsys, side, width):
    psf = gaussian(side, width)
    np.testing.assert_allclose(mended(tmp_path, np.fft.ifftshift(psf), side), psf / psf.sum(), atol=1e-12)
    assert "corner" in capsys.readouterr().err


@pytest.mark.parametrize("shift", [(8, -6), (-3, 0)])
def test_a_psf_far_from_its_middle_is_centred(tmp_path, capsys, shift):
    psf = gaussian(31, 1.5)
    np.testing.assert_allclose(mended(tmp_path, gaussian(31, 1.5, *shift), 31), psf / psf.sum(), atol=1e-6)
    assert "so it is centred" in capsys.readouterr().err


@pytest.mark.parametrize("background", [0, 100, 3000])
def test_the_background_of_a_bead_is_removed(tmp_path, capsys, rng, background):
    psf = gaussian(41, 2)
    assert np.abs(mended(tmp_path, rng.normal(2000 * psf + background, 10), 41) - psf / psf.sum()).sum() < 0.05
    assert "background" in capsys.readouterr().err


@pytest.mark.parametrize(
    "psf",
    [np.ones((9, 9)), gaussian(7, 3), gaussian(9, 8), np.eye(9), 1 / (1 - np.log(gaussian(31, 1.5))) ** 1.5],
    ids=["box", "cropped", "wide", "motion", "long wings"],
)
def test_a_sound_psf_is_left_as_it_is(tmp_path, capsys, psf):
    np.testing.assert_allclose(mended(tmp_path, psf, len(psf)), psf / psf.sum())
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_deconvolved_counts_keep_their_flux(run, rng):
    stars = np.zeros((48, 48))
    stars[12::12, 12::12] = 2500
    blurred = scipy.signal.convolve(stars, gaussian(9, 1.5) / gaussian(9, 1.5).sum(), "same")
    tifffile.imwrite("stars.tif", rng.poisson(blurred.clip(0)).astype(np.uint8))
    np.save("psf.npy", gaussian(9, 1.5))
    assert "holds float32" in run("denoise stars.tif -o sharp.tif --psf psf.npy --sigma 5", notes=True)
    assert tifffile.imread("sharp.tif").sum() == pytest.approx(stars.sum(), rel=0.03)
