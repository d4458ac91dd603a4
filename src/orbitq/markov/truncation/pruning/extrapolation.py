"""Guessing where the likely states lie, from the shape of those that are known.

The *depth* of a state is minus the logarithm of its share of all the flow. The states up to a given depth
form a shape around the busiest one, and those up to a greater depth usually form a like shape that is larger.
It grows in proportion to the depth where the tail is geometric, and as its square root where the tail is
normal. So the known shape is widened by a scaled copy of itself (a Minkowski sum), on a coarse grid.
"""

from collections.abc import Collection

import numpy as np

from orbitq.arrays import Floats, Ints
from orbitq.markov.statespace.grouping import grouped
from orbitq.markov.statespace.region import Region

_CELLS, _MOST_ACROSS = 30_000, 100
_NORMAL, _GEOMETRIC = 0.5, 0.8  # the least power of the depth, and that from which a tail counts as geometric
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 4.0
_THINNING = 0.5  # dropped jumps make the states near the edge seem deeper by about this much
_MARGIN = 1.5  # a geometric tail often flattens further out, and its far end holds few states


def region_to(
    axes: Ints, long: Collection[int], states: Ints, depths: Floats, known: float, wanted: float
) -> Region:
    """The cells of `axes` that should hold the states up to the depth `wanted`.

    `states` are those up to the depth `known`. The tails of the `long` variables are taken to be geometric.
    """
    mode, least = states[depths.argmin(), axes], float(depths.min())
    offsets = np.ascontiguousarray(states.T[axes]) - mode[:, None]
    extents = np.array([-offsets.min(axis=1), offsets.max(axis=1)])
    reaches = [
        _reaches(own, depths - least, known - least, wanted - least, axis in long)
        for axis, own in zip(axes, offsets, strict=True)
    ]
    growth = (np.transpose(reaches) / np.maximum(extents, 1) - 1).clip(_LEAST_GROWTH, _MOST_GROWTH)
    across = min(_MOST_ACROSS, max(3, min(_CELLS, 4 * len(depths)) ** (1 / len(axes))))
    widths = np.ceil((((1 + growth) * extents).sum(axis=0) + 1) / across).astype(np.int64)
    shape = _marked((offsets + extents[0, :, None]) // widths[:, None])
    centers = (np.argwhere(shape) + 0.5) * widths - extents[0] - 0.5
    copy, lowest = _steps(np.rint(centers * np.where(centers < 0, *growth) / widths).astype(np.int64))
    counts, every = np.add(shape.shape, copy.shape) - 1, range(len(axes))
    spectra = [np.fft.rfftn(each, counts.tolist(), every) for each in (shape, copy)]
    chosen = np.fft.irfftn(spectra[0] * spectra[1], counts.tolist(), every) > 0.5
    return Region(axes, mode - extents[0] + lowest * widths, widths, counts, chosen.ravel())


def _reaches(offsets: Ints, rises: Floats, known: float, wanted: float, geometric: bool) -> list[float]:
    """How far below and above the mode a variable should get before the depth has risen by `wanted`."""
    firsts, groups = grouped(offsets)
    values = offsets[firsts]
    profile, mode = np.full(len(values), np.inf), int(values.searchsorted(0))
    np.minimum.at(profile, groups, rises)
    clear, reaches = max(known - _THINNING, 0.7 * known), []
    for side in (slice(mode, None, -1), slice(mode, None)):
        outward, distances = np.minimum.accumulate(profile[side][::-1])[::-1], np.abs(values[side])
        near, far = np.interp([clear / 2, clear], [*outward, known], [*distances, distances[-1] + 1])
        power = max(_NORMAL, float(np.log2(far / near)))
        if geometric or power > _GEOMETRIC:
            reaches.append(far + _MARGIN * (far - near) * (wanted - clear) / (clear / 2))
        else:
            reaches.append(far * (wanted / clear) ** power)
    return reaches


def _steps(steps: Ints) -> tuple[Floats, Ints]:
    """A grid that marks these steps, any part of them, and one cell each way; and its lowest corner.

    The parts let the shape follow a tail that runs along a wall, such as that where all servers are busy.
    """
    units = np.eye(steps.shape[1], dtype=np.int64)
    steps = np.vstack([steps, units, -units])
    lowest = steps.min(axis=0)
    grid = _marked((steps - lowest).T)
    for k, zero in enumerate((-lowest).tolist()):
        lines = np.moveaxis(grid, k, 0)
        lines[: zero + 1] = np.maximum.accumulate(lines[: zero + 1])
        lines[zero:] = np.maximum.accumulate(lines[zero:][::-1])[::-1]
    return grid, lowest


def _marked(cells: Ints) -> Floats:
    """The least grid that has a 1 in the cell of each column."""
    grid = np.zeros(cells.max(axis=1) + 1)
    grid[tuple(cells)] = 1
    return grid
