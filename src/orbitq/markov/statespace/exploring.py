"""Exploring the states that a process can reach within cut-offs, in one compiled loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.kernels import inline, kernel
from orbitq.limits import current_limits, over_limit, require_memory
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.model.expressions.tape import run
from orbitq.model.process import Process

_LARGEST = 2**53
_DIRECT_SLOTS = 2**25  # a box of at most this many states is indexed directly, a larger one by hashing
_STATES_PER_CALL = 100_000
_CENSUS_AFTER = 200_000
_DONE, _PAUSED, _NEEDS_STATES, _NEEDS_EDGES, _NEEDS_CUTS, _BAD = range(6)
_EXPANDED, _FOUND, _EDGES, _CUTS, _BAD_JUMP = range(5)
FAULTY = -1


@dataclass(frozen=True, eq=False)
class Space:
    """States (one to a row, the seeds first) and the jumps between them.

    `jumps[e]` is the process's jump behind edge e. A jump that passes a cut-off is left out of the graph
    and listed in `cuts` as (source, variable, jump, step), with its rate in `cut_rates`. If a variable was
    held, `steps[e]` is how far edge e would have moved it.
    """

    states: Ints
    generator: SparseGenerator
    jumps: Indices
    cuts: Ints
    cut_rates: Floats
    cutoffs: Mapping[int, int]
    steps: Floats

    @property
    def cut_axes(self) -> list[int]:
        """The variables whose cut-off is reached."""
        return [axis for axis in self.cutoffs if (self.cuts[:, 1] == axis).any()]

    def among(self, keep: Flags) -> "Space":
        """The part on the states in `keep`."""
        generator, kept = self.generator.among(keep)
        stays = keep[self.cuts[:, 0]]
        cuts = self.cuts[stays]
        cuts[:, 0] = (np.cumsum(keep) - 1)[cuts[:, 0]]
        steps = self.steps[kept] if len(self.steps) else self.steps
        return Space(
            self.states[keep], generator, self.jumps[kept], cuts, self.cut_rates[stays], self.cutoffs, steps
        )


def explore(
    process: Process, cutoffs: Mapping[int, int], seeds: Ints | None = None, held: int | None = None
) -> Space:
    """The states reached from `seeds` (the start state) with each variable in `cutoffs` at most its value.

    The variable `held` keeps the value that it has in each seed. That is a thought experiment, so a bad rate
    or range is then no error, but a row of `cuts` whose variable is `FAULTY`.
    """
    seeds = process.start[None] if seeds is None else seeds
    search = _Search(process, cutoffs, seeds, held)
    limit = current_limits().states
    # A census takes a second or two, so it waits longer where the chain is less likely to be too large.
    after = _CENSUS_AFTER * (1 if search.box > 20 * limit else 12)
    if held is None and search.box > limit and not search.run(until=after):
        from orbitq.markov.statespace.census import surely_more_than

        if surely_more_than(limit, process, search.space().states, search.bounds):
            raise over_limit("states", "the model has too many states")
    search.run()
    return search.space()


def bounds_of(process: Process, cutoffs: Mapping[int, int]) -> Ints:
    """Rows: the least value of each variable, its greatest, and the greatest that is explored."""
    highs = [int(min(axis.high, _LARGEST)) for axis in process.axes]
    tops = [min(high, cutoffs.get(position, high)) for position, high in enumerate(highs)]
    return np.array([[axis.low for axis in process.axes], highs, tops], dtype=np.int64)


class _Search:
    def __init__(self, process: Process, cutoffs: Mapping[int, int], seeds: Ints, held: int | None) -> None:
        self.process, self.cutoffs = process, dict(cutoffs)
        self.held = -1 if held is None else held
        self.bounds = bounds_of(process, cutoffs)
        sizes = (self.bounds[2] - self.bounds[0] + 1).tolist()
        self.box = math.prod(sizes)
        self.direct = self.box <= _DIRECT_SLOTS and bool((seeds <= self.bounds[2]).all())
        if self.direct:
            self.strides = np.cumprod([1, *sizes[:-1]], dtype=np.int64)
        else:
            odd = [pow(0x9E3779B97F4A7C15, position + 1, 2**64) for position in range(len(sizes))]
            self.strides = np.array(odd, dtype=np.uint64).view(np.int64)
        room = 2 * len(seeds) + len(process.jumps) + min(self.box, 2**21 if self.direct else 2**12)
        self.states = np.empty((room, len(sizes)), dtype=np.int64)
        self.first = np.zeros(room + 1, dtype=np.int64)
        edges = room * min(len(process.jumps), 6) + len(process.jumps)
        self.targets, self.jumps = np.empty(edges, dtype=np.int32), np.empty(edges, dtype=np.int32)
        self.rates, self.steps = np.empty(edges), np.empty(0 if held is None else edges)
        self.cuts = np.empty((1024 + len(process.jumps), 4), dtype=np.int64)
        self.cut_rates = np.empty(len(self.cuts))
        self.counts = np.zeros(5, dtype=np.int64)
        self._index(np.ascontiguousarray(seeds, dtype=np.int64))

    def _index(self, states: Ints) -> None:
        self.slots = np.zeros(self.box if self.direct else 2 << len(self.states).bit_length(), dtype=np.int32)
        self.counts[_FOUND] = _enter(states, self.states, self.bounds, self.strides, self.slots, self.direct)

    def run(self, until: float = math.inf) -> bool:
        """Explore on, and say whether that is finished."""
        program, tape = self.process.program, self.process.program.tape
        formulas = (tape.code, tape.tables, tape.registers(128), program.rates)
        updates = (program.first_update, program.positions, program.values)
        batch = max(16, min(_STATES_PER_CALL, 50_000_000 // (1 + len(tape.code))))
        while self.counts[_FOUND] < until:
            index = (self.bounds, self.strides, self.slots, self.direct, self.held)
            edges = (self.first, self.targets, self.jumps, self.rates, self.steps, self.cuts, self.cut_rates)
            arguments: Any = (*formulas, *updates, *index, self.states, *edges, self.counts, batch)
            status = _expand(*arguments)
            if status == _BAD:
                raise self.process.bad_jump(self.counts[_BAD_JUMP], self.states[self.counts[_EXPANDED]])
            if self.counts[_FOUND] > current_limits().states:
                raise over_limit("states", f"the model has {self.counts[_FOUND]:,} states or more")
            if status == _DONE:
                self._require_memory(0)
                return True
            if status == _NEEDS_STATES:
                self._grow("states", "first")
                if not self.direct:
                    self._index(self.states[: self.counts[_FOUND]])
            elif status == _NEEDS_EDGES:
                self._grow("targets", "jumps", "rates", "steps")
            elif status == _NEEDS_CUTS:
                self._grow("cuts", "cut_rates")
            progress.report(f"Exploring: {self.counts[_FOUND]:,} states")
        return False

    def _require_memory(self, extra: int) -> None:
        found, edges = int(self.counts[_FOUND]), int(self.counts[_EDGES])
        require_memory(
            extra + found * (self.states.strides[0] + 24) + edges * 16, f"exploring {found:,} states"
        )

    def _grow(self, *names: str) -> None:
        self._require_memory(sum(getattr(self, name).nbytes for name in names))
        for name in names:
            old = getattr(self, name)
            new = np.empty((3 * len(old), *old.shape[1:]), dtype=old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)

    def space(self) -> Space:
        _, found, edges, cuts, _ = self.counts.tolist()
        generator = SparseGenerator(self.first[: found + 1], self.targets[:edges], self.rates[:edges])
        left_out = (self.cuts[:cuts], self.cut_rates[:cuts], self.cutoffs)
        return Space(self.states[:found], generator, self.jumps[:edges], *left_out, self.steps[:edges])


@inline
def _slot(key: int, state: Ints, states: Ints, slots: Indices) -> int:
    """The slot of the hash table that holds `state`, or the empty one where it belongs."""
    mask = len(slots) - 1
    slot = (((key ^ (key >> 31)) * 0x2545F4914F6CDD1D) >> 29) & mask
    while slots[slot] != 0:
        same = True
        for position in range(len(state)):
            same &= states[slots[slot] - 1, position] == state[position]
        if same:
            break
        slot = (slot + 1) & mask
    return slot


@kernel
def _enter(new: Ints, states: Ints, bounds: Ints, strides: Ints, slots: Indices, direct: bool) -> int:
    found = 0
    for row in range(len(new)):
        key = 0
        for position in range(len(strides)):
            key += (new[row, position] - bounds[0, position]) * strides[position]
        slot = key if direct else _slot(key, new[row], states, slots)
        if slots[slot] == 0:
            for position in range(len(strides)):
                states[found, position] = new[row, position]
            found += 1
            slots[slot] = found
    return found


@kernel
def _expand(
    code: Ints,
    tables: Floats,
    registers: Floats,
    rate_registers: Ints,
    first_update: Ints,
    positions: Ints,
    values: Ints,
    bounds: Ints,
    strides: Ints,
    slots: Indices,
    direct: bool,
    held: int,
    states: Ints,
    first: Ints,
    targets: Indices,
    jumps: Indices,
    rates: Floats,
    steps: Floats,
    cuts: Ints,
    cut_rates: Floats,
    counts: Ints,
    batch: int,
) -> int:
    """Expand states in the order found until `batch` are done or an array is full; `counts` has the place."""
    source, found, edge, cut = counts[_EXPANDED], counts[_FOUND], counts[_EDGES], counts[_CUTS]
    width, kinds, stop = len(strides), len(rate_registers), source + batch
    new = np.empty(width, dtype=np.int64)
    status = _DONE
    loaded = base = source
    while source < found and status == _DONE:
        if (
            source >= stop
            or found + kinds > len(states)
            or edge + kinds > len(targets)
            or cut + kinds > len(cuts)
        ):
            status = _NEEDS_STATES if found + kinds > len(states) else _PAUSED
            status = _NEEDS_EDGES if edge + kinds > len(targets) else status
            status = _NEEDS_CUTS if cut + kinds > len(cuts) else status
            break
        if source == loaded:
            base, loaded = source, min(found, source + registers.shape[1])
            for row in range(base, loaded):
                for position in range(width):
                    registers[position, row - base] = states[row, position]
            run(code, tables, registers, loaded - base)
        column, here = source - base, 0
        for position in range(width):
            here += (states[source, position] - bounds[0, position]) * strides[position]
        for jump in range(kinds):
            rate = registers[rate_registers[jump], column]
            if rate == 0:
                continue
            valid, moved, key, beyond, step = 0 < rate < np.inf, False, here, -1, 0
            for update in range(first_update[jump], first_update[jump + 1]):
                position, value = positions[update], registers[values[update], column]
                if not bounds[0, position] <= value <= bounds[1, position] or value != int(value):
                    valid = False
                    break
                change = int(value) - states[source, position]
                if position == held:
                    step = change
                elif value > bounds[2, position] and change > 0:
                    beyond, step = position, change
                else:
                    key += change * strides[position]
                moved |= change != 0
            if not valid and held < 0:
                status, counts[_BAD_JUMP] = _BAD, jump
                break
            if not valid or beyond >= 0:
                cuts[cut, 0], cuts[cut, 1], cuts[cut, 2] = source, beyond if valid else FAULTY, jump
                cuts[cut, 3], cut_rates[cut] = step, rate
                cut += 1
            elif moved:
                if not direct or slots[key] == 0:
                    for position in range(width):
                        new[position] = states[source, position]
                    for update in range(first_update[jump], first_update[jump + 1]):
                        if positions[update] != held:
                            new[positions[update]] = int(registers[values[update], column])
                    key = key if direct else _slot(key, new, states, slots)
                    if slots[key] == 0:
                        for position in range(width):
                            states[found, position] = new[position]
                        found += 1
                        slots[key] = found
                targets[edge], jumps[edge], rates[edge] = slots[key] - 1, jump, rate
                if held >= 0:
                    steps[edge] = step
                edge += 1
        if status == _DONE:
            source += 1
            first[source] = edge
    counts[_EXPANDED], counts[_FOUND], counts[_EDGES], counts[_CUTS] = source, found, edge, cut
    return status
