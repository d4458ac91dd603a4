"""A set of states of any shape, as the chosen cells of a coarse grid over some of the variables."""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Flags, Ints
from orbitq.kernels import inline


class Region(NamedTuple):
    """Variable `axes[k]` is divided into `counts[k]` cells of `widths[k]` values each, from `origins[k]` on.

    `chosen` has a flag for each cell of the grid, in C order. The other variables may have any value.
    """

    axes: Ints
    origins: Ints
    widths: Ints
    counts: Ints
    chosen: Flags

    @property
    def tops(self) -> dict[int, int]:
        """The greatest value of each of the `axes` in the grid."""
        ends = self.origins + self.widths * self.counts - 1
        return dict(zip(self.axes.tolist(), ends.tolist(), strict=True))


_NONE = np.zeros(0, dtype=np.int64)
EVERYWHERE = Region(_NONE, _NONE, _NONE, _NONE, np.ones(1, dtype=bool))


@inline
def holds(region: Region, state: Ints) -> bool:
    cell, inside = 0, True
    for k in range(len(region.axes)):
        place = (state[region.axes[k]] - region.origins[k]) // region.widths[k]
        inside &= 0 <= place < region.counts[k]
        cell = cell * region.counts[k] + place
    return inside and bool(region.chosen[cell])
