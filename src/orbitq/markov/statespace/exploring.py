"""Exploring the states that a process can reach within cut-offs, in one compiled loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.kernels import bare_kernel, inline
from orbitq.limits import current_limits, require_memory, too_large
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.region import EVERYWHERE, Region, holds
from orbitq.model.expressions.tape import Machine, run_on
from orbitq.model.process import Process

_LARGEST = 2**53
_DIRECT_SLOTS = 2**25  # a box of at most this many states is indexed directly, a larger one by hashing
_STATES_PER_CALL = 100_000
_CENSUS_AFTER = 200_000
_DONE, _PAUSED, _NEEDS_STATES, _NEEDS_EDGES, _NEEDS_CUTS, _BAD = range(6)
_EXPANDED, _FOUND, _EDGES, _CUTS, _BAD_JUMP = range(5)
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, whose powers hash the variables
FAULTY, OUTSIDE = -1, -2


@dataclass(frozen=True, eq=False)
class Space:
    """States (one to a row, the seeds first) and the jumps between them.

    `jumps[e]` is the process's jump behind edge e. A jump that passes a cut-off is left out of the generator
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

    @cached_property
    def cut_axes(self) -> list[int]:
        """The variables whose cut-off is reached."""
        return [axis for axis in self.cutoffs if (self.cuts[:, 1] == axis).any()]

    def lower_half(self, process: Process) -> Flags:
        """Which states are in the lower half of the range of every variable that is cut."""
        lower = np.ones(len(self.states), dtype=bool)
        for axis in self.cut_axes:
            lower &= 2 * self.states[:, axis] <= self.cutoffs[axis] + process.axes[axis].low
        return lower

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


def first_states(process: Process, cutoffs: Mapping[int, int], count: int) -> Ints:
    """The states that are found first: all of them, or at least `count`."""
    search = _Exploration(process, cutoffs, process.start[None], None)
    search.run(until=count)
    return search.space().states


def explore_region(process: Process, region: Region, seed: Ints) -> Space:
    """The states reached from `seed` within `region`.

    A jump out of it is cut, with the variable `OUTSIDE`.
    """
    search = _Exploration(process, region.tops, seed[None], None, region)
    search.run()
    return search.space()


def explore(
    process: Process, cutoffs: Mapping[int, int], seeds: Ints | None = None, held: int | None = None
) -> Space:
    """The states reached from `seeds`, or from the start state, without passing the `cutoffs`.

    The variable `held` keeps the value that it has in each seed. The real chain may never reach those states,
    so a bad rate or range is then no error, but a row of `cuts` whose variable is `FAULTY`.
    """
    seeds = process.start[None] if seeds is None else seeds
    search = _Exploration(process, cutoffs, seeds, held)
    limit = current_limits().states
    # A census takes as long as exploring a million states, so it waits until about as much has been spent,
    # and longer where the chain is less likely to be too large.
    after = _CENSUS_AFTER * (min(max(1, limit // 2_000_000), 5) if search.box > 20 * limit else 12)
    if held is None and search.box > limit and not search.run(until=after):
        from orbitq.markov.statespace.census import surely_more_than

        if surely_more_than(limit, process, search.space().states, search.table.lows, search.table.tops):
            raise too_large("states", "the model has too many states")
    search.run()
    return search.space()


class JumpTable(NamedTuple):
    """A process's `Program` as kernels take it, with each variable's range and its cut-off in `tops`."""

    machine: Machine
    rates: Ints
    first_update: Ints
    positions: Ints
    values: Ints
    lows: Ints
    highs: Ints
    tops: Ints


def jump_table(process: Process, cutoffs: Mapping[int, int]) -> JumpTable:
    program, highs = process.program, [int(min(axis.high, _LARGEST)) for axis in process.axes]
    tops = [min(high, cutoffs.get(position, high)) for position, high in enumerate(highs)]
    bounds = np.array([[axis.low for axis in process.axes], highs, tops], dtype=np.int64)
    return JumpTable(
        program.tape.machine(128),
        program.rates,
        program.first_update,
        program.positions,
        program.values,
        bounds[0],
        bounds[1],
        bounds[2],
    )


class _Index(NamedTuple):
    """Finds the number of a state. Its key is the sum of `strides` times its values above their `min`.

    `slots` holds each state's number plus 1: at the key itself if `direct`, and else as a hash table. That
    has each state's key in `keys`. If they are `unique`, the states themselves need not be compared.
    """

    strides: Ints
    slots: Indices
    direct: bool
    keys: Ints
    unique: bool


class _Arrays(NamedTuple):
    """The arrays of a `Space` and of its generator, with room to grow."""

    states: Ints
    first: Ints
    targets: Indices
    jumps: Indices
    rates: Floats
    steps: Floats
    cuts: Ints
    cut_rates: Floats


class _Exploration:
    """A breadth-first search, which pauses to let its arrays grow and to report its progress."""

    def __init__(
        self,
        process: Process,
        cutoffs: Mapping[int, int],
        seeds: Ints,
        held: int | None,
        region: Region = EVERYWHERE,
    ) -> None:
        self.region = region
        self.process, self.cutoffs, self.held = process, dict(cutoffs), -1 if held is None else held
        self.table, kinds = jump_table(process, cutoffs), len(process.jumps)
        sizes = (self.table.tops - self.table.lows + 1).tolist()
        self.box = math.prod(sizes)
        self.unique = self.box < 2**62 and bool((seeds <= self.table.tops).all())
        direct = self.unique and self.box <= _DIRECT_SLOTS
        factors = sizes if self.unique else [_GOLDEN] * len(sizes)
        strides = np.array([1 if self.unique else _GOLDEN, *factors[:-1]], dtype=np.uint64).cumprod()
        room = 2 * len(seeds) + kinds + min(self.box, 2**21 if direct else 2**12)
        edges = room * min(kinds, 6) + kinds
        self.arrays = _Arrays(
            states=np.empty((room, len(sizes)), dtype=np.int64),
            first=np.zeros(room + 1, dtype=np.int64),
            targets=np.empty(edges, dtype=np.int32),
            jumps=np.empty(edges, dtype=np.int32),
            rates=np.empty(edges),
            steps=np.empty(0 if held is None else edges),
            cuts=np.empty((1024 + kinds, 4), dtype=np.int64),
            cut_rates=np.empty(1024 + kinds),
        )
        self.counts = np.zeros(5, dtype=np.int64)
        self._index(np.ascontiguousarray(seeds, dtype=np.int64), strides.view(np.int64), direct)

    def _index(self, states: Ints, strides: Ints, direct: bool) -> None:
        slots = np.zeros(self.box if direct else 2 << len(self.arrays.states).bit_length(), dtype=np.int32)
        keys = np.empty(0 if direct else len(self.arrays.states), dtype=np.int64)
        self.index = _Index(strides, slots, direct, keys, self.unique)
        self.counts[_FOUND] = _enter(states, self.arrays.states, self.table.lows, self.index)

    def run(self, until: float = math.inf) -> bool:
        """Explore until so many states are found, and say whether that was all of them."""
        batch = max(16, min(_STATES_PER_CALL, 50_000_000 // (1 + len(self.table.machine.code))))
        counts, new = self.counts, np.empty_like(self.table.lows)
        while counts[_FOUND] < until:
            status = _expand(self.table, self.region, self.index, self.arrays, counts, new, self.held, batch)
            if status == _BAD:
                raise self.process.bad_jump(counts[_BAD_JUMP], self.arrays.states[counts[_EXPANDED]])
            if counts[_FOUND] > current_limits().states:
                raise too_large("states", f"the model has {counts[_FOUND]:,} states or more")
            if status == _DONE:
                self._require_memory(0)
                return True
            if status == _NEEDS_STATES:
                self._grow("states", "first")
                if not self.index.direct:
                    self._index(self.arrays.states[: counts[_FOUND]], self.index.strides, False)
            elif status == _NEEDS_EDGES:
                self._grow("targets", "jumps", "rates", "steps")
            elif status == _NEEDS_CUTS:
                self._grow("cuts", "cut_rates")
            progress.report(f"Exploring: {counts[_FOUND]:,} states")
        return False

    def _require_memory(self, extra: int) -> None:
        found, edges = int(self.counts[_FOUND]), int(self.counts[_EDGES])
        needed = extra + found * (self.arrays.states.strides[0] + 24) + edges * 16
        require_memory(needed, f"exploring {found:,} states", too_large)

    def _grow(self, *names: str) -> None:
        self._require_memory(sum(getattr(self.arrays, name).nbytes for name in names))
        for name in names:
            old = getattr(self.arrays, name)
            new: Any = np.empty((3 * len(old), *old.shape[1:]), dtype=old.dtype)
            new[: len(old)] = old
            self.arrays = self.arrays._replace(**{name: new})

    def space(self) -> Space:
        (_, found, edges, cut, _), a = self.counts.tolist(), self.arrays
        generator = SparseGenerator(a.first[: found + 1], a.targets[:edges], a.rates[:edges])
        return Space(
            a.states[:found],
            generator,
            a.jumps[:edges],
            a.cuts[:cut],
            a.cut_rates[:cut],
            self.cutoffs,
            a.steps[:edges],
        )


@inline
def _slot(key: int, state: Ints, states: Ints, index: _Index) -> int:
    """The slot of the hash table that holds `state`, or the empty one where it belongs."""
    slots, mask = index.slots, len(index.slots) - 1
    slot = (((key ^ (key >> 31)) * 0x2545F4914F6CDD1D) >> 29) & mask
    while slots[slot] != 0:
        same = index.keys[slots[slot] - 1] == key
        for position in range(len(state) if same and not index.unique else 0):
            same &= states[slots[slot] - 1, position] == state[position]
        if same:
            break
        slot = (slot + 1) & mask
    return slot


@bare_kernel
def _enter(new: Ints, states: Ints, lows: Ints, index: _Index) -> int:
    """Number the distinct states among `new`, copy them to `states`, and say how many there are."""
    strides, slots, direct, keys, _ = index
    found = 0
    for row in range(len(new)):
        key = 0
        for position in range(len(strides)):
            key += (new[row, position] - lows[position]) * strides[position]
        slot = key if direct else _slot(key, new[row], states, index)
        if slots[slot] == 0:
            for position in range(len(strides)):
                states[found, position] = new[row, position]
            if not direct:
                keys[found] = key
            found += 1
            slots[slot] = found
    return found


@bare_kernel
def _expand(
    table: JumpTable,
    region: Region,
    index: _Index,
    arrays: _Arrays,
    counts: Ints,
    new: Ints,
    held: int,
    batch: int,
) -> int:
    """Add the jumps of the states in the order found, until `batch` are done or an array is full.

    `counts` records how far the search has got, and `new` is room for one state.
    """
    machine, rate_registers, first_update, positions, values, lows, highs, tops = table
    states, first, targets, jumps, rates, steps, cuts, cut_rates = arrays
    (strides, slots, direct, keys, unique), registers = index, machine.registers
    source, found, edge, cut = counts[_EXPANDED], counts[_FOUND], counts[_EDGES], counts[_CUTS]
    width, kinds, stop = len(strides), len(rate_registers), source + batch
    status = _DONE
    loaded = base = source
    while source < found and status == _DONE:
        status = _PAUSED if source >= stop else status
        status = _NEEDS_STATES if found + kinds > len(states) else status
        status = _NEEDS_EDGES if edge + kinds > len(targets) else status
        status = _NEEDS_CUTS if cut + kinds > len(cuts) else status
        if status != _DONE:
            break
        if source == loaded:
            base, loaded = source, source + run_on(machine, states, source, found)
        column, here = source - base, 0
        for position in range(width):
            here += (states[source, position] - lows[position]) * strides[position]
        for jump in range(kinds):
            rate = registers[rate_registers[jump], column]
            if rate == 0:
                continue
            valid, moved, key, beyond, step = 0 < rate < np.inf, False, here, -1, 0
            for update in range(first_update[jump], first_update[jump + 1]):
                position, value = positions[update], registers[values[update], column]
                if not lows[position] <= value <= highs[position] or value != int(value):
                    valid = False
                    break
                change = int(value) - states[source, position]
                if position == held:
                    step = change
                elif value > tops[position] and change > 0:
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
                slot = key if direct or not unique else _slot(key, new, states, index)
                if not unique or slots[slot] == 0:
                    for position in range(width):
                        new[position] = states[source, position]
                    for update in range(first_update[jump], first_update[jump + 1]):
                        if positions[update] != held:
                            new[positions[update]] = int(registers[values[update], column])
                    slot = slot if unique else _slot(key, new, states, index)
                    if slots[slot] == 0 and not holds(region, new):
                        cuts[cut, 0], cuts[cut, 1], cuts[cut, 2], cuts[cut, 3] = source, OUTSIDE, jump, 0
                        cut_rates[cut] = rate
                        cut += 1
                        continue
                    if slots[slot] == 0:
                        for position in range(width):
                            states[found, position] = new[position]
                        if not direct:
                            keys[found] = key
                        found += 1
                        slots[slot] = found
                targets[edge], jumps[edge], rates[edge] = slots[slot] - 1, jump, rate
                if held >= 0:
                    steps[edge] = step
                edge += 1
        if status == _DONE:
            source += 1
            first[source] = edge
    counts[_EXPANDED], counts[_FOUND], counts[_EDGES], counts[_CUTS] = source, found, edge, cut
    return status
