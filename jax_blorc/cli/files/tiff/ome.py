"""The XML of an OME-TIFF names the files that hold its pixels. A copy must name itself, or readers open the input."""

import io
import uuid
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from jax_blorc.cli.files.tiff.writing import open_tiff

DESCRIPTION = 270  # The tag.


def xml_of(page: Any) -> minidom.Element | None:
    """The root element, if this is the first page of an OME-TIFF."""
    return next((root for tag in page.tags.getall(DESCRIPTION, []) if (root := _parsed(tag))), None)


def axes_in(root: minidom.Element, samples: int) -> list[dict[str, int]]:
    """For each image, its channels, times and slices, from the slowest. A page holds `samples` of the channels."""

    def axes(pixels: minidom.Element) -> dict[str, int]:
        order = pixels.getAttribute("DimensionOrder")[:1:-1]
        sizes = {axis: _count(pixels, f"Size{axis}", 1) for axis in (order if sorted(order) == [*"CTZ"] else "TCZ")}
        return sizes | {"C": max(sizes["C"] // samples, 1)}

    return list(map(axes, _all(root, "Pixels")))


def pages_in(root: minidom.Element, images: list[dict[str, int]]) -> list[int] | None:
    """The page of each plane, if the one image lists them one by one."""
    planes = _all(root, "TiffData")
    if len(images) != 1:
        return None
    pages = {tuple(_count(own, f"First{axis}", 0) for axis in images[0]): _count(own, "IFD", 0) for own in planes}
    return [pages[place] for place in sorted(pages)] if sorted(pages.values()) == list(range(len(planes))) else None


def lengths_in(root: minidom.Element) -> list[tuple[str, str]]:
    """The spacing of the first image's slices, rows and columns, each with its unit."""
    get = next(iter(_all(root, "Pixels")), root).getAttribute
    return [(get(f"PhysicalSize{axis}"), get(f"PhysicalSize{axis}Unit") or "µm") for axis in "ZYX"]


def renamed(source: Path, data: bytes, target: Path) -> bytes:
    """`data`, which was made from `source`, as an OME-TIFF of its own at `target`."""
    output = io.BytesIO(data)
    with open_tiff(output) as tiff:
        page = tiff.pages.first
        for tag in page.tags.getall(DESCRIPTION, []):
            if root := _parsed(tag):
                before = _serialised(root)
                _relink(root, source, target)
                _retype(root, page.dtype.name)
                if (after := _serialised(root)) != before:
                    tag.overwrite(after)
    return output.getvalue()


def _parsed(tag: Any) -> Any:
    try:
        root = minidom.parseString(tag.value).documentElement
    except (ExpatError, TypeError):  # Then no reader takes it for OME.
        return None
    return root if root and root.localName == "OME" else None


def _serialised(root: Any) -> bytes:
    return root.ownerDocument.toxml(encoding="UTF-8")


def _relink(root: minidom.Element, source: Path, target: Path) -> None:
    own, links = root.getAttribute("UUID"), [link for link in _all(root, "UUID") if link.firstChild]
    is_alone = len({link.getAttribute("FileName") for link in links}) == 1
    # Beside its input, a file of a set would be joined with the others, which are still noisy.
    is_among_inputs = target.resolve().parent == source.resolve().parent and target.name != source.name

    _set(root, "UUID", _renewed(own, target.name))
    for link in links:
        old, name = link.firstChild.nodeValue.strip(), link.getAttribute("FileName")
        if old == own if own else name == source.name or is_alone:
            name = target.name
        elif is_among_inputs:
            link.parentNode.parentNode.removeChild(link.parentNode)
        _set(link, "FileName", "".join(letter if letter.isprintable() else "_" for letter in name))
        link.firstChild.nodeValue = _renewed(old, name)
    for link in _all(root, "BinaryOnly"):  # All the rest is in another file.
        _set(link, "UUID", _renewed(link.getAttribute("UUID"), link.getAttribute("MetadataFile")))
        if is_among_inputs:
            link.parentNode.removeChild(link)


def _renewed(old: str, name: str) -> str:
    """Derived rather than random, so that the files of a set, written one by one, agree on each other's."""
    return uuid.uuid5(uuid.NAMESPACE_URL, f"{old.strip()} {name!a}").urn


def _retype(root: minidom.Element, dtype: str) -> None:
    name = {"float32": "float", "float64": "double"}.get(dtype, dtype)
    for pixels in _all(root, "Pixels"):
        if name not in (pixels.getAttribute("Type"), pixels.getAttribute("PixelType")):
            _set(pixels, "Type", name)
            _set(pixels, "PixelType", name)
            if pixels.hasAttribute("SignificantBits"):
                pixels.removeAttribute("SignificantBits")


def _all(root: minidom.Element, name: str) -> list[Any]:
    return list(root.getElementsByTagNameNS("*", name))


def _count(element: minidom.Element, name: str, default: int) -> int:
    return int(text) if (text := element.getAttribute(name).strip()).isdecimal() else default


def _set(element: minidom.Element, name: str, value: str) -> None:
    """Only if it has this attribute."""
    if element.hasAttribute(name):
        element.setAttribute(name, value)
