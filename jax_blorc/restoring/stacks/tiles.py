"""Apply a function of fixed shape to signals of any size, in overlapping tiles.

Every tile has the same shape, so one compiled program serves all inputs, and its working set stays in cache.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jax_blorc.numerics.cores import THREADS, threaded_map


class Span(NamedTuple):
    """One tile along one axis."""

    source: np.ndarray  # The signal's index for each sample of the tile, mirrored past the edges.
    inner: slice  # The part of the tile that is used,
    target: slice  # where it goes,
    weight: np.ndarray  # and its share there.


class Tiling(NamedTuple):
    """Tiles of one shape for signals of any size, which are mirrored past their edges."""

    shape: tuple[int, ...]
    margin: int  # Context at each side. Neighbours fade into each other across the inner half of their overlap.
    batch: int  # Tiles for each call.

    def spans(self, lengths: tuple[int, ...]) -> list[list[Span]]:
        return [_mirrored_spans(length, size, self.margin) for length, size in zip(lengths, self.shape, strict=True)]


class InnerTiling(NamedTuple):
    """Tiles that lie within the signal, for a function to which any part of it is a problem of its own."""

    longest: int
    overlaps: tuple[int, ...]  # Along each axis.
    batch: int = 1

    def spans(self, lengths: tuple[int, ...]) -> list[list[Span]]:
        return [_inner_spans(length, self.longest, own) for length, own in zip(lengths, self.overlaps, strict=True)]


class FrameTiling(NamedTuple):
    """`Tiling` within the frames of a volume, and `InnerTiling` across them, with one more frame at each end."""

    frames: int
    overlap: int
    side: int
    margin: int
    batch: int = 1

    def spans(self, lengths: tuple[int, ...]) -> list[list[Span]]:
        def widened(span: Span) -> Span:
            source = np.arange(span.target.start - 1, span.target.stop + 1).clip(0, lengths[0] - 1)
            return span._replace(source=source, inner=slice(1, -1))

        across = list(map(widened, _inner_spans(lengths[0], self.frames, self.overlap)))
        return [across, *(_mirrored_spans(length, self.side, self.margin) for length in lengths[1:])]


def _inner_spans(length: int, longest: int, overlap: int) -> list[Span]:
    count = max(math.ceil((length - overlap) / (max(longest, 2 * overlap) - overlap)), 1)
    size = math.ceil((length + (count - 1) * overlap) / count)
    parts = [slice(start, start + size) for start in np.linspace(0, length - size, count).round().astype(int)]
    # A tile's share is slight near its ends, where it knows least.
    fade, shares = np.minimum(np.arange(size) + 1.0, size - np.arange(size)) ** 3, np.zeros(length)
    for part in parts:
        shares[part] += fade
    return [Span(np.arange(length)[part], slice(None), part, fade / shares[part]) for part in parts]


def _mirrored_spans(length: int, size: int, margin: int) -> list[Span]:
    step, fade = size - 2 * margin, margin // 2
    # The outer edges are mirrored, which needs only half the margin.
    count = max(-(-(length - 2 * fade) // step), 1)
    first = -min(margin, (count * step + 2 * margin - length) // 2)
    spans = []
    for tile in range(count):
        start = first + tile * step
        indices = np.arange(start, start + size) % (2 * length)
        low = 0 if tile == 0 else start + margin - fade
        high = length if tile == count - 1 else min(start + size - margin + fade, length)
        weight = np.ones(start + size - low, np.float32)
        ramp = (np.arange(2 * fade, dtype=np.float32) + 0.5) / max(2 * fade, 1)
        if tile > 0:
            weight[: 2 * fade] = ramp
        if tile < count - 1:
            end = start + size - margin + fade - low
            weight[end - 2 * fade : end] = 1 - ramp
        source = np.minimum(indices, 2 * length - 1 - indices)
        spans.append(Span(source, slice(low - start, high - start), slice(low, high), weight[: high - low]))
    return spans


def _in_groups(items: Iterator, size: int) -> Iterator[list]:
    while group := list(itertools.islice(items, size)):
        yield group


def map_tiles(
    function: Callable[..., np.ndarray],
    channels: Sequence[np.ndarray],
    tiling: Tiling | InnerTiling | FrameTiling,
    *companions: Sequence | None,
    after_each: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Blend the float32 results of `function` on batches of float64 tiles from some (stack, *signal) arrays.

    A batch holds the same tiles of each channel, one channel after another. Each of the `companions` has an array
    for each channel, which is broadcast against it. Their tiles are further arguments. `after_each` follows each batch.
    """
    shape = channels[0].shape
    spans = tiling.spans(shape[1:])
    blended = np.zeros((len(channels), *shape), np.float32)

    def cut(arrays: Sequence, group: list) -> np.ndarray:
        places = [(plane, np.ix_(*(span.source for span in tile))) for plane, *tile in group]
        tiles = [np.broadcast_to(array, shape)[plane][place] for array in arrays for plane, place in places]
        return np.stack(tiles).astype(np.float64)

    def process(group: list) -> np.ndarray:
        padded = group + group[-1:] * (tiling.batch - len(group))
        results = function(*(None if arrays is None else cut(arrays, padded) for arrays in (channels, *companions)))
        return results.reshape(len(channels), tiling.batch, *results.shape[1:]).swapaxes(0, 1)

    groups = _in_groups(itertools.product(range(shape[0]), *spans), tiling.batch)
    with threaded_map() as mapped:
        # Few groups are in flight at a time, which bounds the memory and lets Ctrl-C through.
        for wave in _in_groups(groups, 8 * THREADS):
            for group, results in zip(wave, mapped(process, wave), strict=True):
                for (plane, *tile), result in zip(group, results, strict=False):
                    weight = functools.reduce(np.multiply.outer, (span.weight for span in tile))
                    inner, target = [span.inner for span in tile], [span.target for span in tile]
                    blended[:, plane, *target] += weight * result[:, *inner]
                after_each()
    return blended
