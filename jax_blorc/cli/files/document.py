"""What every reader returns: the signals of a file, and a way to put new values back."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jax_blorc.cli.files.scaling import Scaling


class FileError(ValueError):
    """A problem with a user's file. The message is one line: the file, the cause and the remedy."""

    def __init__(self, message: str) -> None:
        # Libraries' messages and quoted cells may hold line breaks.
        super().__init__(" ".join(message.splitlines()))


def damaged(path: Path, kind: str, cause: object) -> FileError:
    """The error for a file that its format's library cannot decode."""
    return FileError(f"{path}: the {kind} is truncated or damaged ({cause}); copy or export it again")


@contextlib.contextmanager
def decoding(path: Path, kind: str, logger: str) -> Iterator[None]:
    """Report a library's failure as damage, and keep what it logs from the user."""

    def reject(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger(logger).addFilter(reject)
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Each codec has its own exception.
        raise damaged(path, kind, error) from error
    finally:
        logging.getLogger(logger).removeFilter(reject)


class Times(NamedTuple):
    column: str
    values: np.ndarray  # Dates count in seconds.


@dataclass(frozen=True, eq=False)
class Signal:
    """One image, plane, column or array.

    Attributes:
        name: What to call it in a message.
        values: In the file's own dtype and units. Table columns are float64, NaN where empty.
        axes: 1 for a series, 2 for an image, None where the file does not say.
        channel_axis: The colour axis of `values`, if any. Alpha is never part of `values`.
        markers: Values that the file declares to mean "missing". `reading.read` masks them in `values`.
        errors: The standard deviation of each sample, if the file holds that too. NaN where it is unknown.
        times: Those of a series' samples, if the file holds them.
        scaling: How the file stores `values`, if not as they are.
        spacing: The distance between samples along the last axes of space, in micrometres, if the file states it.
        is_grey: Whether the format rules out an axis of colour.
    """

    name: str
    values: np.ndarray
    axes: int | None
    channel_axis: int | None = None
    markers: tuple[float, ...] = ()
    errors: np.ndarray | None = None
    times: Times | None = None
    scaling: Scaling | None = None
    spacing: tuple[float, ...] | None = None
    is_grey: bool = False


@dataclass(frozen=True, eq=False)
class Document:
    """A file that has been read.

    Attributes:
        path: Where it came from.
        signals: At least one.
        encoder: The format's own half of `encode`.
        notes: One line for each decision that the user should be told of, such as a column left alone.
        takes_any_dtype: Whether `encode` can `retype` the signals.
        renamed: Takes encoded bytes and the path that they will have, and mends what they say about that path.
        stacks: If all signals are planes of stacks, the indices of each stack's, in order.
    """

    path: Path
    signals: list[Signal]
    encoder: Callable[[list[np.ndarray]], bytes] = field(repr=False)
    notes: list[str] = field(default_factory=list)
    takes_any_dtype: bool = False
    renamed: Callable[[bytes, Path], bytes] = field(default=lambda data, path: data, repr=False)
    stacks: list[list[int]] = field(default_factory=list)

    @property
    def is_picture(self) -> bool:
        """A PNG or JPEG, which holds no other dtype."""
        return not self.takes_any_dtype and self.signals[0].axes == 2

    def encode(self, new_values: Sequence[np.ndarray], *, retype: bool = False) -> bytes:
        """Return the same file with each signal replaced by an array of the same shape and, unless `retype`, dtype."""
        if len(new_values) != len(self.signals):
            raise ValueError(f"expected {len(self.signals)} arrays, one a signal, got {len(new_values)}")
        arrays = [np.asarray(values) for values in new_values]
        for signal, new in zip(self.signals, arrays, strict=True):
            old = signal.values
            # A silent cast here could wrap integers round or drop bits.
            if new.shape != old.shape or not (new.dtype == old.dtype or (retype and self.takes_any_dtype)):
                raise ValueError(
                    f"{signal.name}: expected {old.dtype} of shape {old.shape}, got {new.dtype} of shape {new.shape}"
                )
        return self.encoder(arrays)
