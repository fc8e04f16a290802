"""What each adapter tells of its file."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.document import damaged
from jax_blorc.cli.files.scaling import Scaling

ELSEWHERE = "its data lies elsewhere"
Flagging = Callable[[np.ndarray], np.ndarray]  # From the values of a quality plane to whether each sample is bad.


def is_zero(values: np.ndarray) -> np.ndarray:
    return values == 0


def is_not_zero(values: np.ndarray) -> np.ndarray:
    return values != 0


@dataclasses.dataclass(frozen=True)
class Entry:
    """An array or any other part of a file, before it is read.

    Attributes:
        name: The part after its last "/" may tell its role, as "DQ" and "flux_err" do.
        read: Gives the numbers as they are stored.
        families: Such as its groups. A plane serves only measurements with which it shares one.
        linked: The names of the planes that the file declares to be its errors or its flags.
        is_signal: Whether the file declares it the measurement. Then nothing else is denoised.
        has_units: Whether the file declares it a physical quantity.
        role: What the file itself says that it is, if not a measurement.
        obstacle: Why it cannot be denoised even on request.
        error_power: If the file declares it an error plane: the power of the standard deviation that it holds.
        flagging: If the file declares it a quality plane.
        blanks: Stored values that mark a missing sample.
        valid_range: Of the stored values. Any other is a flag.
    """

    name: str
    shape: tuple[int, ...] = ()
    dtype: np.dtype = np.dtype("V0")  # noqa: RUF009
    read: Callable[[], np.ndarray] = lambda: np.empty(0)
    families: frozenset[object] = frozenset()
    linked: tuple[str, ...] = ()
    is_signal: bool = False
    has_units: bool = False
    role: str | None = None
    obstacle: str | None = None
    error_power: int | None = None
    flagging: Flagging | None = None
    scaling: Scaling | None = None
    blanks: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    spacing: tuple[float, ...] | None = None


class Replacement(NamedTuple):
    stored: np.ndarray
    is_retyped: bool  # It then holds the values themselves, so the file's scaling must go.
    valid: np.ndarray  # The values that are not missing, for the statistics of a header.
    history: str  # What was done, for a format that keeps such a record.


class Container(NamedTuple):
    entries: list[Entry]
    write: Callable[[dict[int, Replacement]], bytes]  # The file, with new values for the entries of these indices.
    is_grey: bool = True  # Whether the format rules out an axis of colour.
    takes_any_dtype: bool = True


def read_exactly(path: Path, kind: str, stream: BinaryIO, size: int) -> bytes:
    """The first `size` bytes, which a header has declared. No more than those are decompressed."""
    limits.check(path, size, limits.MAX_BYTES, "bytes once decoded")
    stream.seek(0)
    data = stream.read(size)
    if len(data) < size:
        raise damaged(path, f"{kind} file", f"{len(data):,} of {size:,} bytes are present")
    return data


def rest_of(path: Path, stream: BinaryIO) -> bytes:
    """What follows the declared end. Reading it also has gzip test its checksum."""
    rest = bytearray()
    while piece := stream.read(2**20):
        limits.check(path, stream.tell(), limits.MAX_BYTES, "bytes once decoded")
        rest += piece
    return bytes(rest)


def declared_spacing(sizes: np.ndarray, micrometres: float) -> tuple[float, ...] | None:
    """Programs that know no size write zeros or ones. `micrometres` is the unit of `sizes`."""
    is_known = np.isfinite(sizes).all() and (sizes > 0).all() and (sizes != 1).any()
    return tuple((micrometres * sizes.astype(float)).tolist()) if is_known else None
