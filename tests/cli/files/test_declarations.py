"""Only measurements are denoised, and what a file declares about them counts."""

import io
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from references import rms
from scipy import ndimage

from jax_blorc.cli.files.measurements import is_labels
from jax_blorc.cli.files.reading import FileError, read

RANDOM = np.random.default_rng(0)
CLEAN = 20 + np.add.outer(np.arange(48.0) / 4, 30 * (np.arange(48) > 20))
NOISY, OTHER = (RANDOM.normal(CLEAN, 4).astype("f4") for _ in range(2))
BAD = np.add.outer(np.arange(48) == 30, np.arange(48) == 9) > 0
LABELS = np.array([0, 2, 41, 1030, 7])[np.argmax(ndimage.gaussian_filter(RANDOM.random((5, 48, 48)), (0, 3, 3)), 0)]
NIBABELS = Path(nibabel.__file__).parent / "tests/data"


@pytest.fixture(autouse=True)
def _in_empty_folder(run):
    pass


def write_fits(*units, **options):
    parts = [fits.ImageHDU(values, fits.Header(cards), name) for name, values, cards in units]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("a.fits", **options)
    return "a.fits"


def write_hdf5(datasets, attributes=None):
    with h5py.File("a.h5", "w") as file:
        file.update(datasets)
        for name, own in (attributes or {}).items():
            file[name].attrs.update(own)
    return "a.h5"


def names(path, **options):
    return [signal.name for signal in read(path, **options).signals]


def rewritten(path, change, **options):
    document = read(path, **options)
    return io.BytesIO(document.encode([change(np.asarray(own.values)) for own in document.signals], retype=True))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.tif", "a.npy"])
def test_a_segmentation_is_known_by_its_values(run, name):
    save, load = {
        "a.nii.gz": (lambda path, x: nibabel.Nifti1Image(x, np.eye(4)).to_filename(path), nibabel.load),
        "a.tif": (tifffile.imwrite, tifffile.imread),
        "a.npy": (np.save, np.load),
    }[name]
    save(name, LABELS.astype("f4" if name == "a.npy" else "i2"))
    assert "like labels" in run(f"denoise {name} -o new-{name} --sigma 9", notes=True)
    result = load(f"new-{name}")
    assert_array_equal(getattr(result, "dataobj", result), LABELS)


def test_few_counts_and_coarse_steps_are_no_labels(rng):
    dark = CLEAN * (CLEAN > 45)
    measured = [rng.poisson(mean, (48, 48)) for mean in (0.1, 0.3, dark / 20)]
    measured += [np.rint(NOISY / 8), np.kron(NOISY, np.ones((3, 3))), np.rint(NOISY) * (dark > 0), NOISY.clip(max=30)]
    assert not any(map(is_labels, measured)) and is_labels(255 * (rng.random((48, 48)) < 0.03))
    field = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 1.5)
    ragged = np.array([0, 2, 3, 17, 41, 42, 53, 1030])[np.digitize(field / field.std(), np.linspace(-1.5, 1.5, 7))]
    assert is_labels(ragged) and is_labels((np.abs(field) < 0.08) * np.where(np.arange(64) < 30, 1, 2))


@pytest.mark.parametrize("intent", ["p value", "z score", "vector", "estimate"])
def test_statistics_and_vectors_are_left_alone(intent):
    image = nibabel.Nifti1Image(NOISY, np.eye(4))
    image.header.set_intent(intent)
    image.to_filename("a.nii")
    with pytest.raises(FileError, match=f"{intent}.*--columns"):
        read("a.nii")


@pytest.mark.parametrize(("kind", "stored"), [("RMSE", 4), ("MSE", 16), ("INVRMSE", 0.25), ("INVMSE", 1 / 16)])
def test_a_declared_error_plane_is_the_noise(kind, stored):
    errors = "ERROR", 0 * NOISY + stored, {"HDUCLAS2": "ERROR", "HDUCLAS3": kind}
    (signal,) = read(write_fits(("SKY", OTHER, {}), ("X", NOISY, {"ERRDATA": "ERROR"}), errors)).signals
    assert signal.name == "X" and (signal.errors == 4).all()


@pytest.mark.parametrize(
    ("name", "plane", "cards"),
    [
        ("IVAR", ~BAD / 16, {}),
        ("ERR", np.where(BAD, np.inf, 4), {}),
        ("WHT", 3.0 * ~BAD, {}),
        ("DQ", 4 * BAD, {}),
        ("MASK", BAD.astype("u1"), {}),
        ("MASK", (~BAD).astype("u1"), {}),
        ("MASK", BAD + 32 * (CLEAN > 40), {"HIERARCH MP_DETECTED": 5}),
        ("Q", (~BAD).astype("u1"), {"HDUCLAS2": "QUALITY", "HDUCLAS3": "MASKONE"}),
        ("Q", 1 + 2 * BAD, {"HDUCLAS2": "QUALITY", "HDUCLAS3": "FLAG32BIT", "QUALMASK": 6}),
    ],
)
def test_what_a_plane_flags_is_missing(name, plane, cards):
    (signal,) = read(write_fits(("FLUX", NOISY, {}), (name, plane, cards))).signals
    assert_array_equal(signal.values.mask, BAD)


def test_flagged_samples_have_no_effect_and_are_written_back(run):
    for junk in (0, 5000):
        write_fits(("FLUX", np.where(BAD, junk, NOISY), {}), ("IVAR", ~BAD / 16, {}), overwrite=True)
        run(f"denoise a.fits -o {junk}.fits --model photo-convex")
    low, high = (fits.getdata(f"{junk}.fits") for junk in (0, 5000))
    assert (high[BAD] == 5000).all() and np.array_equal(low[~BAD], high[~BAD]) and rms(low[~BAD], CLEAN[~BAD]) < 2
    assert "model=photo-convex" in str(fits.getheader("0.fits", 1)["HISTORY"])


COUNTS = np.rint(NOISY).astype("i4")
QUALITY = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}


@pytest.mark.parametrize(
    ("datasets", "attributes"),
    [
        ({"v": np.where(BAD, 101, COUNTS).astype("u1")}, {"v": {"valid_range": np.uint8([0, 100])}}),
        ({"v": np.where(BAD, -7, COUNTS)}, {"v": {"valid_min": 0}}),
        ({"v": np.where(BAD, 150, COUNTS)}, {"v": {"scale_factor": 0.5, "valid_max": 50.0}}),
        ({"v": np.where(BAD, 2**32 - 1, COUNTS.astype("u4"))}, {}),
        ({"v": np.where(BAD, 2**16 - 1, COUNTS.astype("u2"))}, {}),
        ({"v": np.where(BAD, -1, COUNTS)}, {}),
        ({"e/data/v": np.stack([COUNTS] * 5), "e/instrument/detector/pixel_mask": BAD + 2**31}, {}),
        ({"v": NOISY, "w": 1 + 3 * BAD}, {"v": {"ancillary_variables": "w"}, "w": QUALITY}),
        ({"v": NOISY, "mask": ~BAD}, {}),
        ({"v": NOISY, "v_qc": 1 + 3 * BAD, "v_precision": OTHER, "XLAT": OTHER}, {"XLAT": {"units": "degrees_north"}}),
    ],
)
def test_flags_in_hdf5_are_missing_and_survive_another_dtype(datasets, attributes):
    (signal,) = read(write_hdf5(datasets, attributes)).signals
    assert (signal.values.mask == BAD).all()
    with h5py.File(rewritten("a.h5", lambda values: values + np.float64(0.25))) as new:
        assert_array_equal(new[signal.name], np.asarray(signal.values) + 0.25 * ~BAD)


def test_the_limits_of_packed_integers_follow_them_into_floats():
    packing = {"scale_factor": 0.01, "add_offset": 273.15, "valid_min": np.int16(-5), "valid_max": np.int16(5000)}
    write_hdf5({"sst": COUNTS.astype("i2")}, {"sst": packing})
    with h5py.File(rewritten("a.h5", lambda values: values + np.float32(0.003))) as new:
        assert list(new["sst"].attrs) == ["valid_range"] and new["sst"].attrs["valid_range"].dtype == new["sst"].dtype
        assert_allclose(new["sst"].attrs["valid_range"], [273.1, 323.15])


def test_bytes_are_read_with_the_sign_that_the_file_declares():
    values = np.where(BAD, 255, COUNTS + 100).astype("u1")
    write_hdf5({"v": values.view("i1")}, {"v": {"_Unsigned": np.bytes_("true"), "_FillValue": np.int8(-1)}})
    assert_array_equal(read("a.h5").signals[0].values.filled(255), values, strict=True)
    with h5py.File(rewritten("a.h5", lambda own: own - 1)) as new:
        assert_array_equal(new["v"][...].view("u1"), values - ~BAD)
    for flags, dtype in ((0, "u1"), (1, "i1")):
        with mrcfile.new("a.mrc", values.view("i1"), overwrite=True) as file:
            file.header.extra2 = bytes(40) + b"IMOD" + np.int32(flags).tobytes() + bytes(36)
        assert_array_equal(read("a.mrc", missing=()).signals[0].values, values.view(dtype), strict=True)


@pytest.mark.parametrize("link", ["hard", "soft", "external", "old style"])
def test_nexus_names_its_signal(link):
    datasets = {
        "entry/instrument/detector/a": NOISY,
        "entry/instrument/detector/data": OTHER,
        "entry/plot/errors": CLEAN,
    }
    datasets |= {"entry/monitor/data": OTHER[0], "entry/more/data": OTHER}
    classes = {"entry": "NXentry", "entry/plot": "NXdata", "entry/more": "NXdata", "entry/monitor": "NXmonitor"}
    with h5py.File(write_hdf5(datasets, {name: {"NX_class": own} for name, own in classes.items()}), "r+") as file:
        target = file["entry/instrument/detector/a"]
        links = {"soft": h5py.SoftLink(target.name), "external": h5py.ExternalLink("other.h5", "a")}
        file["entry/plot/white"] = links.get(link, target)
        file.attrs["default"], file["entry"].attrs["default"] = "entry", np.bytes_("plot")
        file["entry/more"].attrs["signal"] = "data"
        (target if link == "old style" else file["entry/plot"]).attrs["signal"] = 1 if link == "old style" else "white"
    if link == "external":
        with pytest.raises(FileError, match=r"white \(its data lies elsewhere"):
            read("a.h5")
        return
    (signal,) = read("a.h5").signals
    assert_array_equal(signal.values, NOISY)
    assert_array_equal(signal.errors, CLEAN)


@pytest.mark.parametrize("suffix", ["h5", "npz"])
@pytest.mark.parametrize(
    ("arrays", "chosen"),
    [
        ({"scan": NOISY, "regions": LABELS, "distortion": np.hypot(*np.indices((48, 48)) - 20.0)}, ["scan"]),
        ({"image": NOISY, "sky": OTHER}, ["image"]),
        ({"ccd1": NOISY, "ccd2": OTHER}, ["ccd1", "ccd2"]),
        ({"phi": NOISY, "sky": OTHER}, None),
    ],
)
def test_in_doubt_the_candidates_are_named(arrays, chosen, suffix):
    write_hdf5(arrays), np.savez("a.npz", **arrays)
    if chosen is None:
        with pytest.raises(FileError, match=r"which of phi, sky .*--columns"):
            read(f"a.{suffix}")
    assert names(f"a.{suffix}", columns=None if chosen else "sky") == (chosen or ["sky"])


@pytest.mark.parametrize(("place", "keyword"), [(-2880, "DATASUM"), (2880 + 70, "CHECKSUM")])
def test_a_fits_file_whose_checksum_fails_is_refused(place, keyword):
    data = bytearray(Path(write_fits(("SCI", NOISY, {}), checksum=True)).read_bytes())
    data[place] ^= 1
    Path("a.fits").write_bytes(data)
    with pytest.raises(FileError, match=f"{keyword} of unit 1 fails"):
        read("a.fits")


def test_a_compressed_unit_gets_new_checksums():
    image = fits.ImageHDU(COUNTS)
    image.add_checksum()
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(COUNTS, image.header)]).writeto("a.fits", checksum=True)
    with fits.open(rewritten("a.fits", lambda own: own + 1), disable_image_compression=True) as new:
        assert new[1].verify_checksum() == new[1].verify_datasum() == 1 and "ZHECKSUM" not in new[1].header
        assert new[1].header["ZDATASUM"] == str(fits.ImageHDU(COUNTS + 1).add_datasum())


@pytest.mark.slow
def test_the_repeats_of_a_functional_scan_show_its_noise(run):
    run(f"denoise {NIBABELS / 'functional.nii'} -o a.nii")
    old, new = (nibabel.load(path).get_fdata() for path in (NIBABELS / "functional.nii", "a.nii"))
    mean = old.mean(axis=3, keepdims=True)
    assert rms(new, mean) < 0.9 * rms(old, mean)


@pytest.mark.slow
def test_noise_is_measured_inside_the_head(run):
    scans = np.asarray(nibabel.load(NIBABELS / "example4d.nii.gz").dataobj)[:, :, 8:16]
    nibabel.Nifti1Image(scans, np.eye(4)).to_filename("a.nii")
    assert "no noise" not in run("denoise a.nii -o b.nii")
    new, inside = nibabel.load("b.nii").get_fdata(), (scans > 0).all(axis=3)
    assert not new[scans == 0].any()
    assert rms(new[inside], scans[inside][:, ::-1]) < 0.95 * rms(scans[inside], scans[inside][:, ::-1])
