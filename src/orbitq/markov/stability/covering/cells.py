"""A finite picture of an infinite chain: boxes that cover every state it can reach, and the jumps among them.

The range of each long variable is cut into single values and intervals, the last of which runs to its `max`
or without end. A *cell* takes one such piece of each long variable and one value of each other variable.
Starting from explored states, every cell that some jump may lead to is added until none is new.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.markov.stability.covering.enclosure import Enclosure, Spans
from orbitq.markov.stability.covering.invariants import conserved_sums, tighten
from orbitq.markov.stability.covering.ratios import Ratio, TooLargeError, constant
from orbitq.markov.statespace.grouping import grouped, row_keys
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar
from orbitq.model.process import Process

MOST_CELLS = 300_000
MOST_ENTRIES = 3e7  # in any one array
_SLACK = 1e-9  # a bound this close to a whole number may be that number


class Moves:
    """The jumps that may happen in each of some boxes. Move k is jump `jump[k]` from box `box[k]`.

    Attributes:
        rates: Each jump's rate, with no negative coefficient.
        extras: The further formulas that were asked for.
        lowest, highest: For each move and variable, the bounds of the value that it leads to.
    """

    def __init__(
        self, process: Process, lows: Floats, highs: Floats, spans: Spans, extras: Sequence[Scalar] = ()
    ) -> None:
        tape = process.program.tape
        if extras:
            assert not spans  # they name the registers of the process's own tape
            updates = [value for jump in process.jumps for value in jump.updates.values()]
            tape = Tape([*(jump.rate for jump in process.jumps), *updates, *extras], len(process.axes))
        if len(lows) * max(len(tape.constants), len(process.jumps) * len(process.axes)) > MOST_ENTRIES:
            raise TooLargeError
        self.process, self.lows, self.highs = process, lows, highs
        self.enclosure = enclosure = Enclosure(tape, lows, highs, spans)
        self.algebra = algebra = enclosure.algebra
        count, program = len(process.jumps), process.program
        self._values = tape.outputs[count : count + len(program.positions)]
        self._owners = np.arange(count).repeat(program.first_update[1:] - program.first_update[:-1])
        self.extras = [enclosure[register] for register in tape.outputs[count + len(self._values) :].tolist()]

        registers = tape.outputs[:count]
        possible = enclosure.corners[registers] > 0
        self.rates: list[Ratio] = []
        for jump, register in enumerate(registers.tolist()):
            if register in enclosure.varying:
                self.rates.append(algebra.nonnegative(enclosure[register]))
                possible[jump] = sum(self.rates[jump].numerator.values()) > 0
            else:  # a rate that is not valid is an error once it is met, so a valid model never meets it
                self.rates.append(constant(np.where(possible[jump], enclosure.corners[register], 0.0)))
        self.jump, self.box = possible.nonzero()

        least, greatest = enclosure.corners[self._values], enclosure.corners[self._values]
        ranges = {r: algebra.bounds(enclosure[r]) for r in enclosure.varying.keys() & self._values.tolist()}
        for update, register in enumerate(self._values.tolist()):
            if register in ranges:
                least[update], greatest[update] = ranges[register]
        floors, ceilings = np.array([[axis.low, axis.high] for axis in process.axes]).T
        self.lowest = np.minimum(np.fmax(np.ceil(self._of_moves(lows, least) - _SLACK), floors), ceilings)
        self.highest = np.fmax(np.fmin(np.floor(self._of_moves(highs, greatest) + _SLACK), ceilings), floors)

    def _of_moves(self, unchanged: Floats, updated: Floats) -> Floats:
        """A value for each move and variable: the update's if the jump has one, and else the box's."""
        values = unchanged.T[None].repeat(len(self.rates), axis=0)
        values[self._owners, self.process.program.positions] = updated
        return values[self.jump, :, self.box]

    def steps(self, axis: int) -> tuple[dict[int, Ratio], Floats, Floats]:
        """How each jump changes a variable, and the least and greatest change in each move."""
        known: dict[int, tuple[Ratio, Floats, Floats]] = {}
        steps, (least, greatest) = {}, np.zeros((2, len(self.rates), len(self.lows)))
        updates = self.process.program.positions == axis
        jumps, registers = self._owners[updates].tolist(), self._values[updates].tolist()
        for jump, register in zip(jumps, registers, strict=True):
            if register not in known:
                step = self.algebra.subtract(self.enclosure[register], self.enclosure[axis])
                low, high = self.algebra.bounds(step)
                known[register] = (constant(low) if (low == high).all() else step, low, high)
            steps[jump], least[jump], greatest[jump] = known[register]
        return steps, least[self.jump, self.box], greatest[self.jump, self.box]


class Cells:
    """The cells that cover every state reached from `seeds`, each given by its lowest state in `corners`.

    `starts` has, for each long variable, the first value of each piece of its range. With `spans`, the cells
    serve for every value of those constants at once.
    """

    def __init__(
        self, process: Process, starts: Mapping[int, Ints], seeds: Ints, most: int, spans: Spans | None = None
    ) -> None:
        self.process, self.starts, self.spans = process, starts, spans or {}
        self._sums = conserved_sums(process) if len(starts) > 1 else np.zeros((0, len(process.axes)))
        new = self._corners_of(seeds)
        self.corners = new[:0]
        while len(new):
            new = new[grouped(row_keys(new))[0]]
            corners = np.concatenate([self.corners, new])
            order = (keys := row_keys(corners)).argsort()
            self.corners, self._keys = corners[order], keys[order]
            if len(keys) > most:
                raise TooLargeError
            progress.report("Checking stability")
            self.lows, self.highs = self.boxes(new)
            _, landings = self.landings(Moves(process, self.lows, self.highs, self.spans))
            new = landings[(self.corners[self.find(landings)] != landings).any(axis=1)]
        if len(self.lows) < len(self.corners):  # it took more than one round
            self.lows, self.highs = self.boxes(self.corners)

    def serve(self, process: Process) -> bool:
        """Whether `process` differs from the cells' own only in constants, which all lie within `spans`."""
        new, old = process.program, self.process.program
        if not self.spans or process.axes != self.process.axes or not new.tape.same_but_constants(old.tape):
            return False
        lows, highs = old.tape.constants.copy(), old.tape.constants.copy()
        lows[list(self.spans)], highs[list(self.spans)] = zip(*self.spans.values(), strict=True)
        return (
            bool(((lows <= new.tape.constants) & (new.tape.constants <= highs)).all())
            and np.array_equal(new.tape.tables, old.tape.tables)
            and [[*jump.updates] for jump in process.jumps]
            == [[*jump.updates] for jump in self.process.jumps]
            and (not len(self._sums) or np.array_equal(self._sums, conserved_sums(process)))
        )

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def ranged(self) -> list[int]:
        """The variables that span more than one value in some cell. Only these need a weight."""
        return np.flatnonzero((self.lows != self.highs).any(axis=0)).tolist()

    @cached_property
    def endless(self) -> list[int]:
        """The variables that have no bound in some cell. With none, the chain is finite."""
        return np.flatnonzero(np.isinf(self.highs).any(axis=0)).tolist()

    def _corners_of(self, states: Ints) -> Ints:
        corners = states.copy()
        for axis, values in self.starts.items():
            corners[:, axis] = values[values.searchsorted(states[:, axis], "right") - 1]
        return corners

    def boxes(self, corners: Ints) -> tuple[Floats, Floats]:
        lows, highs = corners.astype(float), corners.astype(float)
        for axis, values in self.starts.items():
            ends = np.concatenate([values[1:] - 1.0, [self.process.axes[axis].high]])
            highs[:, axis] = ends[values.searchsorted(corners[:, axis])]
        if len(self._sums):
            tighten(self._sums, self.process.start.astype(float), lows, highs)
        return lows, highs

    def find(self, corners: Ints) -> Ints:
        """The number of each of these cells, or of some other cell if it is not among them."""
        return np.minimum(self._keys.searchsorted(row_keys(corners)), len(self._keys) - 1)

    def landings(self, moves: Moves) -> tuple[Ints, Ints]:
        """Pairs of a move and a cell (its corner) that the move may lead to, in the order of the moves."""
        first, last = moves.lowest.copy(), moves.highest.copy()
        for axis, values in self.starts.items():
            for end in (first, last):
                end[:, axis] = values.searchsorted(end[:, axis], "right") - 1
        widths = np.maximum(last - first + 1, 1)
        wide = (widths > 1).any(axis=0).nonzero()[0].tolist()
        if wide and widths.prod(axis=1).sum() * widths.shape[1] > MOST_ENTRIES:
            raise TooLargeError
        which, corners = np.arange(len(first)), first.astype(np.int64)
        for axis in wide:
            counts = widths[which, axis].astype(np.int64)
            which, corners = which.repeat(counts), corners.repeat(counts, axis=0)
            corners[:, axis] += np.arange(len(which)) - np.repeat(counts.cumsum() - counts, counts)
        for axis, values in self.starts.items():
            corners[:, axis] = values[corners[:, axis]]
        if not len(self._sums):
            return which, corners
        possible = np.less_equal(*self.boxes(corners)).all(axis=1)
        # A move with nowhere to go is never made. It is left where it is, so that it adds no cell.
        stuck = np.flatnonzero(np.bincount(which, possible) == 0)
        which = np.append(which[possible], stuck)
        staying = self._corners_of(moves.lows[moves.box[stuck]].astype(np.int64))
        corners = np.vstack([corners[possible], staying])
        return np.sort(which), corners[which.argsort(kind="stable")]
