"""TIFFs as GDAL and ImageJ write them, and TIFFs that are cut short."""

import io
import logging

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from jax_blorc.cli.files.reading import FileError, read

GEO = [(33550, "d", 3, (10.0, 10.0, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (34737, "s", 0, "WGS 84|")]
RAMPS = np.stack([np.add.outer(np.arange(32) * slope, np.arange(32)) + 30 for slope in (0, 2, 5)]).astype("u1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def no_data(text):
    return [(42113, "s", 0, text)]


def planes(path):
    return [signal.values for signal in read(path).signals]


def rewrite(path, change):
    document = read(path)
    path.write_bytes(document.encode([change(signal.values) for signal in document.signals]))


def write_coded(path, segments, shape, dtype, **options):
    tifffile.imwrite(path, iter(segments), shape=shape, dtype=dtype, metadata=None, **options)


@pytest.mark.parametrize(
    ("dtype", "marker", "text"),
    [
        ("f4", -9999, "-9999"),
        ("f4", np.finfo("f4").min, "-3.4028234663852886e+38"),
        ("f4", np.finfo("f4").min, "-3.402823e+38"),
        ("f8", -np.inf, "-inf"),
        ("i2", -32768, "-32768"),
        ("u1", 255, "255"),
    ],
)
def test_no_data_is_missing_and_comes_back_exactly(path, dtype, marker, text):
    heights = RAMPS[1].astype(dtype)
    heights[3:9] = marker
    tifffile.imwrite(path, heights, extratags=no_data(text))
    assert_array_equal(planes(path)[0].mask, heights == marker)
    for value in (50, marker):
        rewrite(path, lambda old, value=value: np.full(old.shape, value, dtype))
        assert_array_equal(planes(path)[0].mask, heights == marker)
        assert_array_equal(np.asarray(planes(path)[0])[3:9], marker)


@pytest.mark.parametrize(("text", "value"), [("-3.4028234663852886e+38", np.finfo("f4").min), ("nan", np.nan)])
def test_a_tile_that_is_left_out_holds_no_data(path, text, value):
    tile = np.ones((16, 16), "f4")
    write_coded(path, [tile, None], (16, 32), "f4", tile=(16, 16), compression="zlib", extratags=no_data(text))
    rewrite(path, lambda old: np.maximum(np.asarray(old), np.float32(2)))
    assert_array_equal(np.asarray(planes(path)[0]), np.hstack([2 * tile, value * tile]))


def test_pixels_under_a_mask_page_are_missing(path):
    valid = RAMPS[0] > 40
    with tifffile.TiffWriter(path) as writer:
        writer.write(RAMPS[1], metadata=None)
        writer.write(valid, photometric="mask", subfiletype=4, metadata=None)
    assert_array_equal(planes(path)[0].mask, ~valid)
    rewrite(path, lambda old: np.zeros(old.shape, "u1"))
    assert_array_equal(tifffile.imread(path, key=0), np.where(valid, 0, RAMPS[1]))


def test_lerc_keeps_nan(path):
    heights = np.where(RAMPS[1] % 5, RAMPS[1], np.nan).astype("f4")
    coded = imagecodecs.lerc_encode(np.nan_to_num(heights), masks=~np.isnan(heights))
    write_coded(path, [coded], heights.shape, "f4", compression="lerc")
    assert_array_equal(planes(path)[0], heights)


def test_jpeg_bands_are_not_converted(path):
    def coded(pixels, space):
        return imagecodecs.jpeg8_encode(pixels, level=100, colorspace=space, outcolorspace=space)

    bands = np.moveaxis(RAMPS, 0, -1).copy()
    # libtiff numbers the components 0, 1, 2, and writes no marker that names their colour space.
    plain = coded(bands, "RGB").replace(b"Adobe", b"other").replace(b"R\x11\0G\x11\0B", b"\0\x11\0\1\x11\0\2")
    plain = plain.replace(b"R\0G\0B", b"\0\0\1\0\2")
    options = {"compression": "jpeg", "photometric": "minisblack"}
    write_coded(path, [plain], bands.shape, "u1", planarconfig="contig", **options)
    np.testing.assert_allclose(planes(path), RAMPS, atol=2)
    write_coded(path, [coded(band, "GRAYSCALE") for band in RAMPS], RAMPS.shape, "u1", planarconfig=2, **options)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["PhotometricInterpretation"].overwrite(2)
        tiff.pages.first.tags["ExtraSamples"].overwrite(())
    np.testing.assert_allclose(planes(path)[0], bands, atol=2)


def test_a_palette_keeps_its_place_on_the_map_and_its_holes(path, rng):
    colours = rng.integers(0, 4, (3, 256), "u2") * 60 * 257
    tifffile.imwrite(path, RAMPS[0] % 8, colormap=colours, extratags=GEO + no_data("0"))
    rewrite(path, lambda old: np.zeros(old.shape, "u1"))
    with tifffile.TiffFile(path) as tiff:
        assert [tiff.pages.first.tags[code].value for code, *_ in GEO] == [value for *_, value in GEO]
        assert tiff.pages.first.tags["GDAL_NODATA"].value == "0"
        assert_array_equal(tiff.asarray() == 0, np.dstack([RAMPS[0] % 8 == 0] * 3))


@pytest.mark.parametrize("name", ["HiLo", "16 colors", "indexed"])
def test_imagej_tables_only_tint(path, rng, name):
    table = np.tile(np.arange(256, dtype="u2"), (3, 1))
    table[:, 0], table[:, -1] = (0, 0, 255), (255, 0, 0)
    if name != "HiLo":
        table = rng.integers(0, 256, (3, 16), "u2")[:, np.arange(256) // 16 if name == "16 colors" else table[0] % 16]
    tifffile.imwrite(path, RAMPS, imagej=True, colormap=table * 256, metadata={"axes": "ZYX", "Labels": list("abc")})
    if name == "indexed":
        with pytest.raises(FileError, match="make it RGB"):
            read(path)
        return
    rewrite(path, lambda old: old + 1)
    with tifffile.TiffFile(path) as tiff:
        assert_array_equal(tiff.asarray(), RAMPS + 1)
        assert tiff.imagej_metadata["Labels"] == list("abc")


def test_a_cloud_optimised_header_is_removed(path):
    header = b"GDAL_STRUCTURAL_METADATA_SIZE=000022 bytes\nBLOCK_ORDER=ROW_MAJOR\n"
    stream = io.BytesIO()
    with tifffile.TiffWriter(stream) as writer:
        writer.filehandle.write(header)
        writer.write(RAMPS[1], tile=(16, 16), compression="zlib")
    path.write_bytes(stream.getvalue())
    assert header in path.read_bytes()[:99] and "-of COG" in read(path).notes[0]
    rewrite(path, lambda old: old + 1)
    assert b"GDAL" not in path.read_bytes() and b"BLOCK" not in path.read_bytes()
    assert_array_equal(tifffile.imread(path), RAMPS[1] + 1)


def test_tiles_listed_under_the_strip_tags(path):
    tifffile.imwrite(path, RAMPS[1], tile=(16, 16), compression="zlib")
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        for old, new in ((324, 273), (325, 279)):
            data[tiff.pages.first.tags[old].offset : tiff.pages.first.tags[old].offset + 2] = new.to_bytes(2, "little")
    path.write_bytes(data)
    rewrite(path, lambda old: old + 1)
    assert_array_equal(tifffile.imread(path), RAMPS[1] + 1)


@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"truncate": True}, {"ome": True, "bigtiff": True}],
    ids=str,
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_no_cut_goes_unnoticed_with_logging_off(path, options, compression):
    stack = RAMPS[:, :6, :7]
    tifffile.imwrite(
        path, stack, photometric="minisblack", compression=None if "truncate" in options else compression, **options
    )
    data = path.read_bytes()
    logging.disable()
    try:
        for size in range(5, len(data), 7):
            path.write_bytes(data[:size])
            try:
                found = planes(path)
            except FileError as error:
                assert "truncated" in str(error)
            else:  # Only padding was cut.
                assert_array_equal(found, stack)
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd", "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 16)}, {}])
@pytest.mark.parametrize("share", [0.5, 0])
def test_a_strip_or_tile_that_ends_early_is_refused(path, rng, compression, layout, share):
    tifffile.imwrite(path, rng.integers(0, 255, (40, 40), "u1"), compression=compression, **layout)
    assert planes(path)[0].shape == (40, 40)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tag = tiff.pages[0].tags["TileByteCounts" if "tile" in layout else "StripByteCounts"]
        tag.overwrite([int(share * tag.value[0]), *tag.value[1:]])
    with pytest.raises(FileError, match="truncated or damaged"):
        read(path)


@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"tile": (16, 16)}, {}])
def test_a_predictor_without_compression_is_ignored(path, layout):
    tifffile.imwrite(path, RAMPS[1], extratags=[(318, "H", 1, 2)], byteorder="<", **layout)
    path.write_bytes(path.read_bytes().replace(b"\x3e\x01\x03\x00", b"\x3d\x01\x03\x00", 1))  # Tag 318 becomes 317.
    assert_array_equal(planes(path)[0], RAMPS[1])
    rewrite(path, lambda values: values + 1)
    assert_array_equal(tifffile.imread(path), RAMPS[1] + 1)


STACK = np.arange(6 * 32 * 32, dtype="u2").reshape(6, 32, 32)
STACKS = {
    "plain": (STACK, {"compression": "lzw", "extratags": [*GEO, (65000, "s", 0, "gain 3")]}),
    "tiled": (STACK, {"tile": (16, 16), "byteorder": ">", "bigtiff": True}),
    "ImageJ": (STACK, {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 2.5, "Labels": list("abcdef")}}),
    "one page": (STACK, {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}),
    "OME": (STACK, {"ome": True, "metadata": {"axes": "ZYX", "SignificantBits": 14, "PhysicalSizeZUnit": "µm"}}),
    "colour": (STACK.reshape(2, 32, 32, 3), {"photometric": "rgb"}),
    "planar": (STACK.reshape(2, 3, 32, 32), {"photometric": "rgb", "planarconfig": "separate"}),
    "tinted": (STACK.astype("u1"), {"colormap": np.tile(np.arange(256, dtype="u2") * 257, (3, 1))}),
}


@pytest.mark.parametrize("kind", STACKS)
@pytest.mark.parametrize("axes", [2, 3])
def test_a_stack_takes_floats_and_keeps_its_description(path, kind, axes):
    stack, options = STACKS[kind]
    tifffile.imwrite(path, stack, resolution=(4, 5), **options)
    document, target = read(path, axes=axes), path.with_name("b.tif")
    assert [signal.axes for signal in document.signals] == ([2] * len(stack) if axes == 2 else [3])
    encoded = document.encode([signal.values + np.float32(0.25) for signal in document.signals], retype=True)
    target.write_bytes(document.renamed(encoded, target))
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(target) as new:
        assert_array_equal(new.asarray(), stack + np.float32(0.25), strict=True)
        assert (new.series[0].axes, new.series[0].kind) == (old.series[0].axes, old.series[0].kind)
        assert new.imagej_metadata == old.imagej_metadata and new.pages[0].resolution == (4, 5)
        assert all(new.pages[0].tags[tag[0]].value == tag[3] for tag in options.get("extratags", []))
        assert not new.is_imagej or new.series[0].dataoffset  # ImageJ needs its frames in one piece.
        assert not new.is_ome or ('Type="float"' in new.ome_metadata and "µm" in new.ome_metadata)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_channels_are_no_volume(path, kind):
    tifffile.imwrite(path, STACK.reshape(6, 32, 32), metadata={"axes": "CYX"}, photometric="minisblack", **{kind: True})
    with pytest.raises(FileError, match="not one volume"):
        read(path, axes=3)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 2, 32, 32), "ZCYX"), ((3, 2, 32, 32), "TCYX"), ((2, 3, 32, 32), "TZYX")]
)
def test_each_channel_and_time_of_a_hyperstack_is_a_volume(path, kind, shape, axes):
    whole = STACK.reshape(shape)
    tifffile.imwrite(path, whole, metadata={"axes": axes}, photometric="minisblack", **{kind: True})
    document = read(path, axes=3)
    volumes = [signal.values for signal in document.signals]
    assert_array_equal(np.array(volumes)[..., 0], whole.swapaxes(0, 1) if "C" in axes else whole)
    path.write_bytes(document.encode([volume // 2 for volume in volumes]))
    assert_array_equal(tifffile.imread(path), whole // 2)


@pytest.mark.parametrize(
    ("kind", "metadata"),
    [
        ("imagej", {"spacing": 0.3, "unit": "um"}),
        ("ome", {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.125, "PhysicalSizeX": 0.1}),
    ],
)
def test_the_size_of_a_voxel(path, kind, metadata):
    options = {"metadata": metadata | {"axes": "ZYX"}, "resolution": (10, 8), kind: True}
    tifffile.imwrite(path, STACK.reshape(6, 32, 32), **options)
    assert read(path, axes=3).signals[0].spacing == pytest.approx((0.3, 0.125, 0.1))


def test_floats_keep_the_mask_and_the_marker(path):
    valid = RAMPS[2] > 40
    with tifffile.TiffWriter(path) as writer:
        writer.write(RAMPS[1], extratags=no_data("50"), metadata=None)
        writer.write(valid, photometric="mask", subfiletype=4, metadata=None)
    document = read(path)
    path.write_bytes(document.encode([np.full((32, 32), 0.5, "f4")], retype=True))
    assert_array_equal(planes(path)[0].mask, ~valid | (RAMPS[1] == 50))
    assert planes(path)[0].dtype == "f4" and (planes(path)[0].compressed() == 0.5).all()
