"""Choosing the states that the window of a finite state projection should take in."""

import numpy as np

from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.statespace.generator import SparseGenerator

_NEGLIGIBLE = 1e-3
_IDLE_JUMPS = 12  # scouting ends once this many find no new state


def scouted(
    generator: SparseGenerator, inside: Ints, origins: Ints, masses: Floats, rate: float, jumps: int
) -> Flags:
    """The states outside through which more than a unit of mass would pass on its way from `origins`.

    The masses make `jumps` steps of the chain uniformized at `rate`, and end where they come back inside.
    """
    work = np.zeros((3, generator.size))
    visits, old = work[0], work[1]
    visits[inside] = -np.inf
    visits[origins] = old[origins] = masses
    active = np.empty(generator.size, dtype=np.int64)
    active[: len(origins)] = origins
    _scout(generator, rate, jumps, active, len(origins), work)
    return visits > 1


@bare_kernel
def _scout(
    generator: SparseGenerator, rate: float, jumps: int, active: Ints, count: int, work: Floats
) -> None:
    (first, targets, rates), visits, old, new = generator, work[0], work[1], work[2]
    last_find = 0
    for jump in range(jumps):
        in_order = 8 * count > len(active)  # which is kinder to the cache than the order of discovery
        for place in range(len(active) if in_order else count):
            state, total = place if in_order else active[place], 0.0
            mass, old[state] = old[state], 0.0
            if mass < _NEGLIGIBLE or first[state] == first[state + 1]:
                continue
            for edge in range(first[state], first[state + 1]):
                total += rates[edge]
            share = mass / max(rate, total)
            new[state] += share * max(rate - total, 0.0)
            for edge in range(first[state], first[state + 1]):
                target, flow = targets[edge], share * rates[edge]
                if visits[target] <= 1 < visits[target] + flow:
                    active[count], last_find = target, jump
                    count += 1
                visits[target] += flow
                if visits[target] > 1:
                    new[target] += flow
        if jump > last_find + _IDLE_JUMPS:
            break
        old, new = new, old


def widened(generator: SparseGenerator, inside: Ints, origins: Ints, count: int) -> Flags:
    """The states `inside`, the `origins`, and about `count` of the nearest that those lead to."""
    seen, pending = np.zeros(generator.size, dtype=bool), np.empty(generator.size, dtype=np.int64)
    seen[inside] = seen[origins] = True
    pending[: len(origins)] = origins
    _breadth_first(generator.first, generator.targets, seen, pending, len(origins), len(origins) + count)
    return seen


@bare_kernel
def _breadth_first(
    first: Ints, targets: Indices, seen: Flags, pending: Ints, found: int, enough: int
) -> None:
    done = 0
    while done < found < enough:
        for edge in range(first[pending[done]], first[pending[done] + 1]):
            if not seen[targets[edge]]:
                seen[targets[edge]], pending[found] = True, targets[edge]
                found += 1
        done += 1
