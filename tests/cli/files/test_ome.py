"""OME-TIFFs name the files of their pixels. tifffile follows those names, as Bio-Formats does."""

import re

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from jax_blorc.cli.files.reading import read

PLANES = np.arange(2 * 16 * 16, dtype="u2").reshape(2, 16, 16)


def write_set(folder, names):
    """One plane for each name. A name that repeats holds both."""
    uuids = {name: f"urn:uuid:00000000-0000-4000-8000-00000000000{names.index(name)}" for name in names}
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="{names[:z].count(name)}" PlaneCount="1">'
        f'<UUID FileName="{name}">{uuids[name]}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    for name, uuid in uuids.items():
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}">'
            '<Image ID="Image:0" Name="5 µm"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="16" '
            f'SizeY="16" SizeZ="2" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{links}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / name, PLANES[np.equal(names, name)], description=xml.encode(), metadata=None)


def add_one(source, target):
    document = read(source)
    target.write_bytes(document.renamed(document.encode([signal.values + 1 for signal in document.signals]), target))
    return tifffile.tiffcomment(target)


@pytest.mark.parametrize("name", ["out.ome.tif", "a&b <'é'>.ome.tif"])
def test_a_copy_names_itself(tmp_path, name):
    write_set(tmp_path, ["raw.ome.tif"] * 2)
    xml = add_one(tmp_path / "raw.ome.tif", tmp_path / name)
    image = tifffile.xml2dict(xml)["OME"]["Image"]
    assert [link["UUID"]["FileName"] for link in image["Pixels"]["TiffData"]] == [name] * 2 and image["Name"] == "5 µm"
    assert len(set(re.findall(r"urn:uuid:[\w-]+", xml))) == 1 and "00000000-0000" not in xml
    assert_array_equal(tifffile.imread(tmp_path / name), PLANES + 1)


def test_the_copies_of_a_set_find_each_other_and_never_the_inputs(tmp_path):
    names = ["a.ome.tif", "b.ome.tif"]
    write_set(tmp_path, names)
    (tmp_path / "out").mkdir()
    first, second = (re.findall(r"urn:uuid:[\w-]+", add_one(tmp_path / n, tmp_path / "out" / n)) for n in names)
    assert first[1:] == second[1:] == [first[0], second[0]]
    assert_array_equal(tifffile.imread(tmp_path / "out" / names[0]), PLANES + 1)
    assert "b.ome.tif" not in add_one(tmp_path / names[0], tmp_path / "beside.ome.tif")
