"""a(n), b(n) and the distribution of the phases as smooth functions of the level, from a few solutions.

With linear rates they are rational in n, with no pole at a positive level. In the variable log(n + ε) a few
Chebyshev series hold them, and how many does not depend on the retrial rate, which only stretches the axis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from orbitq.approximate.orbit import LevelProcess
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError

_ACCURACY = 1e-8
_DEGREES = (8, 16, 32)  # the points of each include those of the one before
_MOST_PIECES = 300
_LEAST_VARIANCE = 1e-250  # added to b, which can underflow at level 0
_SLIVER = 1e-10  # under a light load, the levels from well past κ up to this add nothing, and need no care
_RATIO, _LOG_VARIANCE, _INTEGRAND, _LAWS = range(4)


@dataclass(frozen=True, eq=False)
class ChebyshevPiece:
    """Series on the levels from `low` to `high`. `exponent` is that of the integral of 2a/b from 0."""

    low: float
    high: float
    shift: float
    series: Floats
    exponent: Floats

    def places(self, levels: Floats | Ints) -> Floats:
        """Where the levels lie, from −1 to 1."""
        base = self.low + self.shift
        places = 2 * np.log1p((levels - self.low) / base) / math.log1p((self.high - self.low) / base) - 1
        return np.asarray(places, dtype=float)

    def basis(self, levels: Ints) -> Floats:
        """The matrix that takes `laws` to the distribution of the phases at each of the levels."""
        return chebyshev.chebvander(self.places(levels), len(self.series) - 1).astype(float, copy=False)

    @property
    def laws(self) -> Floats:
        return self.series[:, _LAWS:]


class Curve:
    """The functions from level 0 up to `top`, which `extend` raises."""

    def __init__(self, orbit: LevelProcess, top: float) -> None:
        self.orbit, self.top = orbit, 0.0
        self.pieces: list[ChebyshevPiece] = []
        # ε is about where b would vanish, below level 0.
        least, later = (orbit.moments(level)[2] + _LEAST_VARIANCE for level in (0.0, orbit.scale / 100))
        self._shift = orbit.scale / 100 * least / max(later - least, least / 100)
        if 1000 * self._shift < _SLIVER:
            self.extend(1000 * self._shift)
            self.extend(_SLIVER)
        if orbit.kinked:
            self.extend(1.0)
        self.extend(top)

    def extend(self, top: float) -> None:
        top = min(top, self.orbit.top)
        ends = [top] if top > self.top else []
        while ends:
            if len(self.pieces) + len(ends) > _MOST_PIECES:
                raise LimitError(
                    f"the drift of {self.orbit.name} is too rough to follow. Use the exact method."
                )
            piece = self._fit(self.top, ends[-1])
            if piece is None:
                middle, kinks = float(self._levels(self.top, ends[-1], np.zeros(1))[0]), self.orbit.kinks
                kinks = kinks[(self.top < kinks) & (kinks < ends[-1])]
                ends.append(float(kinks[np.abs(kinks - middle).argmin()]) if len(kinks) else middle)
            else:
                self.pieces.append(piece)
                self.top = ends.pop()

    def _levels(self, low: float, high: float, places: Floats) -> Floats:
        base = low + self._shift
        return low + base * np.expm1((places + 1) / 2 * math.log1p((high - low) / base))

    def _fit(self, low: float, high: float) -> ChebyshevPiece | None:
        places = -np.cos(np.linspace(0, np.pi, _DEGREES[-1] + 1))
        levels = self._levels(low, high, places)
        stretch = (levels + self._shift) * math.log1p((high - low) / (low + self._shift)) / 2
        values = np.zeros((len(places), _LAWS + len(self.orbit.phases)))
        for degree in _DEGREES:
            used = np.arange(0, len(places), _DEGREES[-1] // degree)
            for point in used if degree == _DEGREES[0] else used[1::2]:
                law, drift, variance = self.orbit.moments(float(levels[point]))
                variance += _LEAST_VARIANCE
                ratio = 2 * drift / variance
                values[point] = np.concatenate([[ratio, math.log(variance), ratio * stretch[point]], law])
            series = np.linalg.solve(chebyshev.chebvander(places[used], degree), values[used]).astype(float)
            sizes = np.ones(values.shape[1])
            # Rounding leaves about 1e-15 in 2a/b, however small that is.
            sizes[_RATIO] = np.abs(values[:, _RATIO]).max() + 1e-5
            sizes[_INTEGRAND] = max(1, np.abs(values[:, _INTEGRAND]).max(), 1e-5 * stretch[-1])
            if (low > 0 and high == _SLIVER) or (np.abs(series[-2:]) <= _ACCURACY * sizes).all():
                before = self.pieces[-1].exponent.sum() if self.pieces else 0.0
                exponent = chebyshev.chebint(series[:, _INTEGRAND], lbnd=-1, k=before)
                return ChebyshevPiece(low, high, self._shift, series, exponent)
        return None

    def split(self, levels: Floats | Ints) -> Iterator[tuple[ChebyshevPiece, Ints]]:
        """Each piece that holds some of the levels, and their positions."""
        owners = np.searchsorted([piece.high for piece in self.pieces[:-1]], levels)
        for number, piece in enumerate(self.pieces):
            if len(positions := np.flatnonzero(owners == number)):
                yield piece, positions

    def moments(self, levels: Floats) -> tuple[Floats, Floats]:
        """a and b at the levels."""
        values = np.empty((2, len(levels)))
        for piece, positions in self.split(levels):
            values[:, positions] = chebyshev.chebval(
                piece.places(levels[positions]), piece.series[:, :_INTEGRAND]
            )
        variances = np.exp(values[_LOG_VARIANCE])
        return values[_RATIO] * variances / 2, variances

    def log_density(self, levels: Floats | Ints) -> Floats:
        """The logarithm of exp(∫ 2a/b) / b at the levels."""
        logs = np.empty(len(levels))
        for piece, positions in self.split(levels):
            series = chebyshev.chebsub(piece.exponent, piece.series[:, _LOG_VARIANCE])
            logs[positions] = chebyshev.chebval(piece.places(levels[positions]), series)
        return logs
