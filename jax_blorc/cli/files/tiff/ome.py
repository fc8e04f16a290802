"""The XML of an OME-TIFF names the files that hold its pixels. A copy must name itself, or readers open the input."""

import html
import io
import re
import uuid
from pathlib import Path
from typing import Any

from jax_blorc.cli.files.tiff.writing import open_tiff

# The XML is edited as text, in Latin-1, so that every other byte stays.
_ROOT = re.compile(r"<(?:\w+:)?OME\b[^>]*>")
_PIXELS = re.compile(r"<(?:\w+:)?Pixels\b[^>]*>")
_PLANE = re.compile(r"<(?:\w+:)?TiffData\b[^>]*>")
_LINK = re.compile(
    r"<(?:\w+:)?TiffData\b[^>]*>\s*(?P<tag><(?:\w+:)?UUID\b[^>]*>)(?P<uuid>[^<]*)</[^>]*>\s*</[^>]*>"
    r"|<(?:\w+:)?BinaryOnly\b[^>]*>(?:\s*</(?:\w+:)?BinaryOnly>)?"
)


def xml_of(page: Any) -> str:
    """Empty unless this is the first page of an OME-TIFF."""
    return next((text for tag in page.tags.getall(270, []) if _ROOT.search(text := _text(tag))), "")


def axes_in(xml: str, samples: int) -> list[dict[str, int]]:
    """For each image, its channels, times and slices, from the slowest. A page holds `samples` of the channels."""

    def axes(pixels: str) -> dict[str, int]:
        order = _get(pixels, "DimensionOrder")[:1:-1]
        sizes = {axis: _count(pixels, f"Size{axis}", 1) for axis in (order if sorted(order) == [*"CTZ"] else "TCZ")}
        return sizes | {"C": max(sizes["C"] // samples, 1)}

    return list(map(axes, _PIXELS.findall(xml)))


def pages_in(xml: str, images: list[dict[str, int]]) -> list[int] | None:
    """The page of each plane, if the one image lists them one by one."""
    tags = _PLANE.findall(xml)
    if len(images) != 1:
        return None
    pages = {tuple(_count(tag, f"First{axis}", 0) for axis in images[0]): _count(tag, "IFD", 0) for tag in tags}
    return [pages[place] for place in sorted(pages)] if sorted(pages.values()) == list(range(len(tags))) else None


def lengths_in(xml: str) -> list[tuple[str, str]]:
    """The spacing of the first image's slices, rows and columns, each with its unit."""
    pixels = next(iter(_PIXELS.findall(xml)), "")
    return [(_get(pixels, f"PhysicalSize{axis}"), _get(pixels, f"PhysicalSize{axis}Unit") or "µm") for axis in "ZYX"]


def renamed(source: Path, data: bytes, target: Path) -> bytes:
    """`data`, which was made from `source`, as an OME-TIFF of its own at `target`."""
    output = io.BytesIO(data)
    with open_tiff(output) as tiff:
        page = tiff.pages.first
        for tag in page.tags.getall(270, []):
            if _ROOT.search(xml := _text(tag)):
                xml = _PIXELS.sub(lambda match: _retyped(match[0], page.dtype.name), _relinked(xml, source, target))
                tag.overwrite(xml.encode("latin-1"))
    return output.getvalue()


def _relinked(xml: str, source: Path, target: Path) -> str:
    own = _get(_ROOT.findall(xml)[0], "UUID")
    files = {_get(match["tag"], "FileName") for match in _LINK.finditer(xml) if match["tag"]}
    # Beside its input, a file of a set would be joined with the others, which are still noisy.
    is_among_inputs = target.resolve().parent == source.resolve().parent and target.name != source.name

    def renewed(old: str, name: str) -> str:
        # Derived rather than random, so that the files of a set, written one by one, agree on each other's.
        return uuid.uuid5(uuid.NAMESPACE_URL, f"{old.strip()} {name!a}").urn

    def link(match: re.Match[str]) -> str:
        tag, old = match["tag"] or match[0], match["uuid"] or _get(match[0], "UUID")
        name = _get(tag, "FileName") or _get(tag, "MetadataFile")
        if match["tag"] and (old.strip() == own if own else name == source.name or len(files) == 1):
            name = target.name
        elif is_among_inputs:
            return ""
        return match[0].replace(tag, _set(tag, "FileName", name)).replace(old, renewed(old, name), bool(old))

    xml = _ROOT.sub(lambda match: _set(match[0], "UUID", renewed(own, target.name)), xml, 1)
    return _LINK.sub(link, xml)


def _retyped(pixels: str, dtype: str) -> str:
    name = {"float32": "float", "float64": "double"}.get(dtype, dtype)
    if name in (_get(pixels, "Type"), _get(pixels, "PixelType")):
        return pixels
    return re.sub(r"\sSignificantBits\s*=\s*.\d+.", "", _set(_set(pixels, "Type", name), "PixelType", name))


def _text(tag: Any) -> str:
    value = tag.astuple()[3]
    return value.rstrip(b"\0").decode("latin-1")


def _attribute(name: str) -> re.Pattern[str]:
    return re.compile(rf"""(?<=\s){name}\s*=\s*(["'])(.*?)\1""")


def _get(tag: str, name: str) -> str:
    match = _attribute(name).search(tag)
    return html.unescape(match[2].encode("latin-1").decode(errors="replace")) if match else ""


def _count(tag: str, name: str, default: int) -> int:
    return int(text) if (text := _get(tag, name).strip()).isdecimal() else default


def _set(tag: str, name: str, value: str) -> str:
    """The tag with a new value of this attribute, if it has one."""
    printable = "".join(letter if letter.isprintable() else "_" for letter in value)
    escaped = html.escape(printable).encode("ascii", "xmlcharrefreplace").decode()
    return _attribute(name).sub(lambda _: f'{name}="{escaped}"', tag)
