"""FITS, NIfTI, MRC and HDF5. Each library writes the input, and reads the output."""

import gzip
import importlib.util
import io
import warnings
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from references import rms

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.reading import FileError, read

RANDOM = np.random.default_rng(0)
IMAGE, VOLUME = RANDOM.normal(100, 10, (20, 24)).astype("f4"), RANDOM.integers(100, 900, (6, 10, 12), "i2")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rewritten(name, change, target=None, **options):
    document, target = read(name, **options), Path(target or f"new-{name}")
    new = [change(np.asarray(signal.values)) for signal in document.signals]
    target.write_bytes(document.renamed(document.encode(new, retype=True), target))
    return target


def names(name, **options):
    return [signal.name for signal in read(name, **options).signals]


def write_fits(name):
    science = fits.ImageHDU(IMAGE, fits.Header({"CTYPE1": "RA---TAN", "DATAMAX": 1.0, "OBSERVER": "=1+1"}), "SCI")
    others = [fits.ImageHDU(np.full_like(IMAGE, 4), name="VAR"), fits.ImageHDU(VOLUME[0], name="DQ")]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=IMAGE[0])])
    fits.HDUList([fits.PrimaryHDU(), science, *others, table]).writeto(name, checksum=True)


def write_nifti(name, kind=nibabel.Nifti1Image):
    image = kind(VOLUME.T, np.diag([0.5, 0.6, 2, 1])[[1, 0, 2, 3]])
    image.header.set_slope_inter(0.25, -30)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(name)


def write_mrc(name):
    with mrcfile.new(name, VOLUME, compression="gzip" if name.endswith("gz") else None) as file:
        file.voxel_size = (10, 20, 40)
        file.set_extended_header(np.frombuffer(b"extended", "V8"))
        file.header.exttyp = b"SERI"


def write_hdf5(name):
    with h5py.File(name, "w") as file:
        file.create_dataset("scan/data", data=VOLUME, chunks=(2, 5, 6), compression="gzip").attrs["units"] = "µV"
        file["alias"], file["soft"] = file["scan/data"], h5py.SoftLink("/scan/data")
        file["scan/errors"], file["scan/theta"], file["scan/data_dark"] = 0.1 * VOLUME, IMAGE[0], VOLUME
        file["scan/valid"], file["scan/grid"] = (IMAGE > 100).astype("u1"), np.indices((9, 9))[0] / 3


WRITERS = {"a.fits": write_fits, "a.nii": write_nifti, "a.mrc": write_mrc, "a.h5": write_hdf5}
WRITERS |= {"a.fits.gz": write_fits, "a.nii.gz": write_nifti, "a.mrc.gz": write_mrc}


def test_fits_keeps_all_but_the_science_and_renews_its_header():
    write_fits("a.fits")
    (signal,) = read("a.fits").signals
    assert signal.name == "SCI" and (signal.errors == 2).all() and names("a.fits", columns="dq") == ["DQ"]
    target = rewritten("a.fits", lambda values: values / 2)
    with fits.open(target, checksum=True) as new, fits.open("a.fits") as old:
        assert_array_equal(new["SCI"].data, IMAGE / 2)
        assert new["SCI"].header["DATAMAX"] == pytest.approx(IMAGE.max() / 2) and new["SCI"].verify_checksum() == 1
        assert (
            fits.FITSDiff(old[1:2], new[1:2], ignore_keywords=["DATAMAX", "*SUM"])
            .diff_hdus[0][1]
            .diff_headers.identical
        )
        start, end = old.fileinfo(1)["hdrLoc"], old.fileinfo(2)["hdrLoc"]
    before, after = Path("a.fits").read_bytes(), target.read_bytes()
    assert (before[:start], before[end:]) == (after[:start], after[end:])


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "u4", "f8"])
def test_fits_takes_any_dtype(dtype):
    fits.writeto("a.fits", VOLUME // 8, checksum=True)
    with fits.open(rewritten("a.fits", lambda values: values.astype(dtype)), checksum=True) as new:
        assert new[0].data.dtype.str[1:] == dtype and np.array_equal(new[0].data, VOLUME // 8)


def test_each_chip_gets_its_own_errors():
    units = [
        fits.ImageHDU(own, name=name, ver=chip)
        for chip in (1, 2)
        for name, own in (("SCI", IMAGE), ("ERR", 0 * IMAGE + chip))
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    assert [(own.name, own.errors.max()) for own in read("a.fits").signals] == [("SCI", 1), ("SCI:2", 2)]


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("step", "zero"), [(1, 32768), (0.5, -7.25), (1, 0)])
def test_scaled_integers_and_blanks_survive_in_fits(kind, step, zero):
    stored = np.where(VOLUME > 880, 99, VOLUME).astype("i2")
    stored[0, 0, 0] = 100
    unit = kind(stored)
    unit.header.update(BSCALE=step, BZERO=zero, BLANK=99)
    fits.HDUList([unit] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), unit]).writeto("a.fits")
    values = read("a.fits").signals[0].values.astype(float)
    assert_array_equal(values.filled(np.nan), np.where(stored == 99, np.nan, zero + step * stored.astype(float)))
    with fits.open(rewritten("a.fits", lambda own: own - own.dtype.type(step)), do_not_scale_image_data=True) as new:
        assert type(new[-1]) is kind and new[-1].header["BLANK"] == 99
        assert (new[-1].header.get("BSCALE", 1), new[-1].header.get("BZERO", 0)) == (step, zero)
        assert_array_equal(new[-1].data, np.where(stored <= 100, stored, stored - 1))
    floats = fits.getdata(rewritten("a.fits", lambda own: own + np.float32(0.125)))
    assert_array_equal(floats, np.where(stored == 99, np.nan, zero + step * stored.astype(float) + 0.125))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_header_and_its_scaling(kind):
    write_nifti("a.nii.gz", kind)
    old, (signal,) = nibabel.load("a.nii.gz"), read("a.nii.gz").signals
    assert_array_equal(signal.values, old.get_fdata().T)
    assert signal.spacing == pytest.approx((2000, 600, 500))
    for step, target, dtype in ((0.25, "b.nii.gz", "i2"), (0.125, "c.nii", "f4")):
        new = nibabel.load(rewritten("a.nii.gz", lambda values, step=step: values + step, target))
        assert_array_equal(new.get_fdata(), old.get_fdata() + step)
        assert_array_equal(new.affine, old.affine)
        assert new.get_data_dtype() == dtype and new.header.extensions[0].content == b"kept"


def test_a_map_of_labels_is_left_alone():
    image = nibabel.Nifti1Image(VOLUME, np.eye(4))
    image.header.set_intent("label")
    image.to_filename("a.nii")
    with pytest.raises(FileError, match="labels"):
        read("a.nii")
    assert names("a.nii", columns="1") == ["image"]


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_mrc_keeps_its_headers_and_renews_its_statistics(dtype):
    write_mrc("a.mrc")
    assert read("a.mrc").signals[0].spacing == pytest.approx((4e-3, 2e-3, 1e-3))
    target = rewritten("a.mrc", lambda values: (values // 2).astype(dtype))
    assert mrcfile.validate(target, io.StringIO())
    with mrcfile.open(target) as new:
        assert_array_equal(new.data, (VOLUME // 2).astype(dtype), strict=True)
        assert new.voxel_size.item() == (10, 20, 40) and new.extended_header.tobytes() == b"extended"


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_hdf5_keeps_attributes_links_and_other_data(dtype):
    write_hdf5("a.h5")
    (signal,) = read("a.h5").signals
    assert_allclose(signal.errors, 0.1 * VOLUME)
    with h5py.File(rewritten("a.h5", lambda values: (values // 2).astype(dtype))) as new, h5py.File("a.h5") as old:
        assert_array_equal(new["soft"], (VOLUME // 2).astype(dtype), strict=True)
        assert new["alias"] == new["scan/data"] and new["alias"].attrs["units"] == "µV"
        assert (new["alias"].chunks, new["alias"].compression) == ((2, 5, 6), "gzip")
        assert all(np.array_equal(new["scan"][name], old["scan"][name]) for name in old["scan"] if name != "data")


def test_hdf5_neither_reads_nor_writes_another_file():
    secret = np.full((16, 16), 0x1234567, "<i4")
    secret.tofile("raw.bin")
    with h5py.File("other.h5", "w") as other, h5py.File("a.h5", "w") as file:
        other["data"], file["own"] = secret, IMAGE
        file["link"], file["group"] = h5py.ExternalLink("other.h5", "data"), h5py.ExternalLink("other.h5", "/")
        file["soft"] = h5py.SoftLink("/group/data")
        layout = h5py.VirtualLayout(secret.shape, secret.dtype)
        layout[:] = h5py.VirtualSource(other["data"])
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("stored outside", secret.shape, secret.dtype, external=[("raw.bin", 0, secret.nbytes)])
    before = {name: Path(name).read_bytes() for name in ("other.h5", "raw.bin")}
    assert names("a.h5") == ["own"] and secret[0, :2].tobytes() not in rewritten("a.h5", np.negative).read_bytes()
    for name in ("link", "virtual", "stored outside", "soft", "group/data"):
        with pytest.raises(FileError, match=r"cannot denoise|has no array"):
            read("a.h5", columns=name)
    assert before == {name: Path(name).read_bytes() for name in before}


def test_hdf5_with_packed_values_and_a_scale(run):
    with h5py.File("a.h5", "w") as file:
        file["level"], file["depth"] = np.where(VOLUME > 880, -1, VOLUME).astype("i2"), IMAGE[0, :6]
        file["level"].attrs.update(scale_factor=0.5, add_offset=3.0, _FillValue=np.int16(-1))
        file["level"].dims[0].attach_scale(file["depth"])
    with h5py.File(rewritten("a.h5", lambda values: values + 1)) as new:
        assert_array_equal(new["level"], np.where(VOLUME > 880, -1, VOLUME + 2))
        assert new["level"].dims[0][0] == new["depth"]
    assert "leave --dtype out" in run("denoise a.h5 -o b.h5 --dtype float32", status=1)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_or_too_large_is_refused(name, monkeypatch):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    assert_array_equal(read(rewritten(name, np.copy)).signals[0].values, read(name).signals[0].values)
    for size in (5, 200, len(whole) // 2 + 7, len(whole) - (2850 if name == "a.fits" else 9)):
        Path(name).write_bytes(whole[:size])
        with pytest.raises(FileError, match=r"truncated or damaged|not that of"):
            read(name)
    Path(name).write_bytes(whole)
    monkeypatch.setattr(limits, "MAX_PIXELS", 100)
    with pytest.raises(FileError, match="too large"):
        read(name)


@pytest.mark.parametrize("name", ["a.fits.gz", "a.nii.gz", "a.mrc.gz", "a.h5"])
def test_the_header_alone_shows_that_a_file_is_too_large(name):
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("data", (3000, 1000, 1000), "f4", compression="gzip")
    else:
        plain = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 3, "NAXIS1": 1000, "NAXIS2": 1000, "NAXIS3": 3000})
        scan, grid = nibabel.Nifti1Header(), np.zeros(256, "<i4")
        scan.set_data_shape((1000, 1000, 3000))
        grid[:4] = 1000, 1000, 3000, 2
        headers = {"a.fits.gz": plain.tostring().encode(), "a.nii.gz": scan.binaryblock, "a.mrc.gz": grid.tobytes()}
        Path(name).write_bytes(gzip.compress(headers[name]))
    with pytest.raises(FileError, match="too large"):
        read(name)


def test_a_missing_library_is_named_with_its_remedy(monkeypatch):
    write_mrc("a.mrc")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(FileError, match="pip install mrcfile"):
        read("a.mrc")


def test_the_command_on_scaled_integers(run, rng):
    clean = np.add.outer(np.arange(48.0), 30 * (np.arange(48) > 20))
    for name, step in (("fine.fits", 0.01), ("coarse.fits", 8.0)):
        unit = fits.PrimaryHDU(rng.normal(clean, 5))
        unit.scale("int16", bscale=step, bzero=20)
        unit.writeto(name)
        said = run(f"denoise {name} -o new-{name} --sigma 5 --model photo-convex", notes=True)
        assert rms(fits.getdata(f"new-{name}"), clean) < 2 and ("scaled integers" in said) == (step > 1)
        assert fits.getheader(f"new-{name}")["BITPIX"] == (16 if step < 1 else -32)


def test_the_libraries_own_sample_files():
    """Each opens or is refused in words, and what opens comes back with the same values."""
    folders = [Path(fits.__file__).parent / "tests/data", Path(nibabel.__file__).parent / "tests/data"]
    opened = 0
    for path in (path for folder in folders for pattern in ("*.fits", "*.nii*") for path in folder.glob(pattern)):
        try:
            old = read(path, missing=())
        except FileError:
            continue
        with warnings.catch_warnings(action="ignore"):
            new = read(rewritten(path, np.copy, path.name, missing=()), missing=())
        for before, after in zip(old.signals, new.signals, strict=True):
            assert_array_equal(after.values, before.values, strict=True, err_msg=path.name)
        opened += 1
    assert opened >= 15
