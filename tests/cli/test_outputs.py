"""What `jax-blorc denoise` writes: its dtype, its axes, and the use of error bars."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from references import rms
from skimage import data

import jax_blorc as blorc
from experiments.denoising.harm_cases import spots

CAMERA = data.camera()[60:140, 200:290]


@pytest.mark.parametrize(
    ("name", "save", "load"), [("a.tif", tifffile.imwrite, tifffile.imread), ("a.npy", np.save, np.load)]
)
@pytest.mark.slow
def test_low_counts_come_back_as_floats_with_their_flux(run, rng, name, save, load):
    counts = rng.poisson(0.3, (2, 64, 64)).astype(np.uint16)
    save(name, counts)
    assert "the output holds float32" in run(f"denoise {name} -o new-{name}", notes=True)
    result = load(f"new-{name}")
    assert result.dtype == np.float32 and result.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert "warning" in run(f"denoise {name} -o same-{name} --dtype same", notes=True)
    assert load(f"same-{name}").dtype == np.uint16


def test_a_dim_picture_gets_a_warning_whose_remedy_works(run, rng):
    clean = CAMERA / 100 + 20
    Path("in").mkdir()
    Image.fromarray(np.rint(rng.normal(clean, 0.6)).astype(np.uint8)).save("in/a.png")
    said = run("denoise in/a.png -o a.png", notes=True)
    assert "warning" in said and "--dtype float32" in said
    assert "must end in .tif" in run("denoise in/a.png -o b.png --dtype float32", status=1)
    run("denoise in/a.png -o a.tif --dtype float32")
    run("denoise in -o out --dtype float32")
    assert rms(tifffile.imread("a.tif"), clean) < 0.65 * rms(np.array(Image.open("a.png")), clean)
    assert Path("out/a.png.tif").read_bytes() == Path("a.tif").read_bytes()


def test_a_dim_picture_keeps_its_flux_in_each_colour(run, rng):
    counts = rng.poisson([0.2, 0.4, 0.1], (80, 90, 3)).astype(np.uint8)
    Image.fromarray(counts).save("a.png")
    run("denoise a.png -o b.png")
    result = np.array(Image.open("b.png"))
    np.testing.assert_allclose(result.sum(axis=(0, 1)), counts.sum(axis=(0, 1)), rtol=0.02)
    assert result.std() < counts.std()


@pytest.mark.slow
def test_ordinary_noise_keeps_the_dtype_unless_another_is_asked_for(run, rng):
    noisy = np.clip(rng.normal(CAMERA, 4), 0, 255).astype(np.uint8)
    tifffile.imwrite("a.tif", noisy)
    assert "round" not in run("denoise a.tif -o b.tif", notes=True)
    np.testing.assert_array_equal(
        tifffile.imread("b.tif"), blorc.restore(blorc.pretrained("photo"), noisy), strict=True
    )
    run("denoise a.tif -o c.tif --dtype float64")
    np.testing.assert_array_equal(np.rint(tifffile.imread("c.tif")), tifffile.imread("b.tif"))
    tifffile.imwrite("clean.tif", CAMERA)
    assert "round" not in run("denoise clean.tif -o e.tif", notes=True)
    assert "warning" in run("denoise a.tif -o d.tif --dtype int8", notes=True)


@pytest.mark.slow
def test_a_dtype_that_cannot_mark_missing_samples_is_refused(run, rng):
    np.save("a.npy", np.r_[rng.normal(size=99), np.nan])
    assert "cannot hold what marks" in run("denoise a.npy -o b.npy --dtype int16", status=1)


@pytest.mark.slow
def test_error_bars_weigh_their_readings_and_stay(run, rng):
    clean, errors = 10 + np.sin(np.arange(600) / 40), rng.choice([0.1, 1.0], 600, p=[0.7, 0.3])
    table = pd.DataFrame({"time": range(600), "flux": rng.normal(clean, errors), "flux_err": errors})
    table.to_csv("a.csv", index=False)
    assert "sigma from its error bars\n" in run("denoise a.csv -o b.csv")
    run("denoise a.csv -o white.csv --white")
    result, white = pd.read_csv("b.csv"), pd.read_csv("white.csv")
    assert (result.flux_err == errors).all() and rms(result.flux, clean) < min(0.06, 0.5 * rms(white.flux, clean))

    table.assign(flux_err=20 * errors).to_csv("spread.csv", index=False)
    assert "scatter less" in run("denoise spread.csv -o c.csv")
    assert rms(pd.read_csv("c.csv").flux, clean) < 0.06


def test_a_tiff_is_a_volume_on_request(run, rng):
    model = blorc.Model(blorc.transforms.difference_filters(3, 0.5), 1.0, iterations=20)
    blorc.save("model.npz", model)
    noisy = rng.normal(size=(5, 12, 12)).astype(np.float32)
    tifffile.imwrite("a.tif", noisy)
    run("denoise a.tif -o b.tif --axes 3 --model model.npz --sigma 1")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), blorc.restore(model, noisy, sigma=1))
    assert "--axes 1 does not apply" in run("denoise a.tif -o c.tif --axes 1 --sigma 0", notes=True)


@pytest.mark.slow
def test_each_doubtful_file_gets_its_own_warning(run, rng):
    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", rng.poisson(spots(rng)))
    said = run("denoise in -o out", notes=True)
    assert all(f"{name}.npy: What was measured as noise" in said for name in "ab")
    assert "warning" not in run("denoise in -o unguarded --no-guard", notes=True)


def test_an_ome_tiff_does_not_lead_back_to_its_input(run):
    xml = tifffile.OmeXml()
    xml.addimage("u1", CAMERA.shape, (1, 1, 1, *CAMERA.shape, 1), axes="YX")
    uuid = tifffile.xml2dict(xml.tostring())["OME"]["UUID"]
    link = f'PlaneCount="1"><UUID FileName="a.ome.tif">{uuid}</UUID></TiffData>'
    tifffile.imwrite("a.ome.tif", CAMERA, description=xml.tostring().replace('PlaneCount="1"/>', link), metadata=None)
    run("denoise a.ome.tif -o b.ome.tif --sigma 20")
    assert 'FileName="b.ome.tif"' in tifffile.tiffcomment("b.ome.tif") and uuid not in tifffile.tiffcomment("b.ome.tif")
    assert (tifffile.imread("b.ome.tif") != CAMERA).any()
