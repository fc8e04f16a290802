import io
import tracemalloc

import numpy as np
import pytest

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.reading import FileError, list_folder, read


@pytest.mark.parametrize("dtype", ["<f4", ">i2", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_npy_keeps_dtype_and_order(tmp_path, dtype, order):
    array = np.arange(6).reshape(2, 3).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    document = read(tmp_path / "a.npy")
    (signal,) = document.signals
    assert signal.axes is None and signal.values.dtype.isnative
    result = np.load(io.BytesIO(document.encode([signal.values + 1])))
    np.testing.assert_array_equal(result, array + 1)
    assert (result.dtype, result.strides) == (array.dtype, array.strides)
    with pytest.raises(ValueError, match="expected"):
        document.encode([signal.values.astype(float)])


def test_npz_passes_other_members_through(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, t=[0, 1], y=[1.5, 2], rate=3.0, label=["a"], extra=np.array([{}]))
    assert [signal.name for signal in read(path).signals] == ["y"]
    with np.load(io.BytesIO(read(path, columns="y").encode([np.array([7.0, 8])]))) as result:
        assert result.files == ["t", "y", "rate", "label", "extra"]
        assert [result[key].tolist() for key in result.files[:4]] == [[0, 1], [7, 8], 3, ["a"]]


@pytest.mark.parametrize(("array", "cause"), [([{}], "pickled"), ([1j], "complex"), ([], "non-empty")])
def test_npy_without_real_numbers(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=cause):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(("length", "cause"), [(10**12, "too large"), (100, "truncated")])
def test_npy_header_is_checked_before_allocating(tmp_path, length, cause):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (length,)})
    with pytest.raises(FileError, match=cause):
        read(tmp_path / "a.npy")


def test_npz_arrays_are_chosen_as_columns_are(tmp_path, rng):
    path, times, readings = tmp_path / "a.npz", np.cumsum(rng.random(30)), rng.random((4, 30))
    np.savez(path, y=readings[0], time=times, lat=np.linspace(0, 1, 4), frame=readings, times=np.tile(times, (4, 1)))
    document = read(path)
    assert [signal.name for signal in document.signals] == ["y", "frame"] and "time (time" in document.notes[0]
    assert [signal.name for signal in read(path, columns="Time,3").signals] == ["time", "lat"]
    with pytest.raises(FileError, match="no array 'z'"):
        read(path, columns="z")
    np.savez(path, time=times)
    with pytest.raises(FileError, match="--columns"):
        read(path)


def test_npz_is_limited_by_its_inflated_size(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", a=np.zeros(10_000))
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    with pytest.raises(FileError, match="once decoded"):
        read(tmp_path / "a.npz")


def test_folder_skips_stray_files(tmp_path):
    for name in ["é b.PNG", "a.csv", ".DS_Store", "._a.csv", "Thumbs.db", "README.txt", "~$a.csv"]:
        (tmp_path / name).touch()
    (tmp_path / "folder.tif").mkdir()
    assert [path.name for path in list_folder(tmp_path)] == ["a.csv", "é b.PNG"]
    for name, cause in [("a.csv", "empty"), ("Thumbs.db", "unsupported"), ("missing.png", "cannot read")]:
        with pytest.raises(FileError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize(("shape", "unit"), [((100_001, 16, 16), "planes"), ((16_000, 16_000), "pixels in one image")])
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_limits_are_checked_before_the_values_are_read(tmp_path, shape, unit, name):
    (np.save if name == "a.npy" else np.savez_compressed)(tmp_path / name, np.broadcast_to(np.uint8(0), shape))
    tracemalloc.start()
    with pytest.raises(FileError, match=unit):
        read(tmp_path / name)
    read_so_far = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert read_so_far < np.prod(shape) / 10


def test_many_series_are_no_planes(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((100_001, 2, 2), "u1"))
    assert read(tmp_path / "a.npy", axes=1).signals[0].values.shape == (100_001, 2, 2)


def test_an_archive_takes_floats_and_has_error_bars(tmp_path):
    image = np.asfortranarray(np.arange(12, dtype=">i2").reshape(3, 4))
    np.savez(tmp_path / "a.npz", sky=image, sky_var=np.full((3, 4), 9))
    document = read(tmp_path / "a.npz")
    (signal,) = document.signals
    result = np.load(io.BytesIO(document.encode([signal.values + np.float32(0.5)], retype=True)))
    assert (signal.errors == 3).all() and (result["sky_var"] == 9).all()
    assert result["sky"].dtype == ">f4" and (result["sky"] == image + 0.5).all()
