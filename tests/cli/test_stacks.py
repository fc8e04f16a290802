"""The command on z-stacks and time-lapses."""

import nibabel
import numpy as np
import pytest
import tifffile
from references import rms
from skimage import data

import jax_blorc as blorc
from experiments.inverse import counts as benchmark
from jax_blorc.restoring.counts.psf_mending import resampled

PSF = benchmark.gaussian((1.2, 1.2, 1.2)).astype(np.float32)
BALL = 1.0 * (np.linalg.norm(np.moveaxis(np.indices((20, 32, 32)), 0, -1) - [10, 13, 20], axis=-1) < 6)


def write_imagej(name, values, axes, step=0.3):
    tifffile.imwrite(
        name, values, imagej=True, resolution=(10, 10), metadata={"axes": axes, "spacing": step, "unit": "um"}
    )


@pytest.mark.slow
def test_each_channel_of_a_hyperstack_is_deconvolved_as_in_python(run):
    counts, truth = benchmark.exposed(BALL, PSF, 200)
    whole = np.stack([counts, 3 * counts[::-1] + 100], axis=1).astype(np.uint16)
    write_imagej("a.tif", whole, "ZCYX")
    write_imagej("psf.tif", PSF, "ZYX")
    said = run("denoise a.tif -o b.tif --psf psf.tif --dtype float32")
    assert "gain 1, offset 0, background" in said and "voxel size 0.3 × 0.1 × 0.1" in said
    first, second = tifffile.imread("b.tif").swapaxes(0, 1)
    np.testing.assert_allclose(first, blorc.deconvolve(counts, PSF, voxel_size=(3, 1, 1)).x, rtol=1e-3, atol=0.01)
    assert rms((second[::-1] - 100) / 3, truth) < 0.75 * rms(counts, truth)
    said = run("denoise a.tif -o c.tif --psf psf.tif --gain 3 --background 4 --voxel-size 1,1,1")
    assert "gain 3 (given)" in said and "background 4 (given)" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gain 2", "give --psf too"),
        ("--psf psf.npy --strength 1 --sigma 3", "leave one out"),
        ("--psf psf.npy --rician", "cannot be combined"),
        ("--psf psf.npy --voxel-size 1,2", "as many numbers"),
    ],
)
def test_flags_that_do_not_fit(run, flags, message):
    np.save("psf.npy", PSF)
    np.save("a.npy", BALL)
    assert message in run(f"denoise a.npy -o b.npy {flags}", status=1)


@pytest.mark.parametrize("ratio", [0.5, 2])
def test_a_psf_of_another_voxel_size_is_resampled(ratio):
    psf, change = resampled(benchmark.gaussian((4, 2)), (0.1, 0.1), (0.1 * ratio, 0.1))
    offsets = np.arange(len(psf)) - len(psf) // 2
    assert np.average(offsets**2, weights=psf.sum(axis=1)) ** 0.5 == pytest.approx(4 / ratio, rel=0.02)
    assert "resampled" in change and psf.shape[1] == 17


@pytest.mark.slow
def test_frames_that_are_alike_are_denoised_together_unless_a_flag_says_otherwise(run, rng):
    picture = data.camera()[60:280, 150:380]
    still, unrelated = np.array([picture[40:88, 50:98]] * 4), picture[:192, :48].reshape(4, 48, 48)
    for name, clean in (("still", still), ("unrelated", unrelated)):
        write_imagej(f"{name}.tif", np.float32(rng.normal(clean, 20)), "TYX")
    assert "frames are alike" in run("denoise still.tif -o a.tif")
    assert "model photo" in run("denoise still.tif -o b.tif --model photo")
    assert rms(tifffile.imread("a.tif"), still) < 0.85 * rms(tifffile.imread("b.tif"), still)
    assert "volume" not in run("denoise unrelated.tif -o c.tif")
    magnitudes = np.hypot(tifffile.imread("still.tif"), rng.normal(0, 20, still.shape))
    nibabel.Nifti1Image(magnitudes.T, np.eye(4)).to_filename("scan.nii.gz")
    assert "model volume" in run("denoise scan.nii.gz -o new.nii.gz --rician")
    assert rms(nibabel.load("new.nii.gz").get_fdata().T, still) < 12
