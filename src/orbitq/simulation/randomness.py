"""Random numbers inside kernels.

Each source of randomness has its own generator, four 64-bit words of state (xoshiro256++, by Blackman and
Vigna), so that changing one part of a model leaves the numbers of the others as they were.

Laws with a list of numbers keep it in one shared `table`. A *choice* at `table[at]` is a count followed by
pairs (cumulative chance, outcome). The *phases* at `table[at]` are pairs (mean stay, place of a choice).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orbitq.arrays import Floats
from orbitq.simulation.native.translation import rare, step

Generators = NDArray[np.uint64]
Records = Any  # a structured array, or one of its rows
Key = tuple[int, ...]

NEVER, EXPONENTIAL, PHASES, FIXED, UNIFORM, GAMMA, LOGNORMAL, EMPIRICAL = range(8)
LAW = np.dtype([("kind", "i8"), ("at", "i8"), ("size", "i8"), ("a", "f8"), ("b", "f8")])


NEW = -1


def new_generators(key: Key, count: int) -> Generators:
    """`count` generators for a seed followed by the numbers of a run. More of them leave the first alone."""
    sequence = np.random.SeedSequence(key[0], spawn_key=key[1:])
    return sequence.generate_state(4 * count, np.uint64).view(np.uint64)


@step
def _bits(generators: Generators, source: int) -> np.uint64:
    k = 4 * source
    a, b, c, d = generators[k], generators[k + 1], generators[k + 2], generators[k + 3]
    both = a + d
    bits = ((both << 23) | (both >> 41)) + a
    c ^= a
    d ^= b
    generators[k], generators[k + 1], generators[k + 2] = a ^ d, b ^ c, c ^ (b << 17)
    generators[k + 3] = (d << 45) | (d >> 19)
    return bits


@step
def _fraction(bits: np.uint64) -> float:
    return (float(np.int64(bits >> 12)) + 0.5) * 2.0**-52


@step
def uniform(generators: Generators, source: int) -> float:
    """A number strictly between 0 and 1."""
    return _fraction(_bits(generators, source))


def _ziggurat() -> Floats:
    """The widths of 256 layers of equal area that cover exp(−x), from the base up (Marsaglia and Tsang)."""
    edge = 7.69711747013104972
    area, widths = (edge + 1) * math.exp(-edge), [edge + 1, edge]
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_STEPS = _WIDTHS * 2.0**-52  # which saves a product in each draw


@rare
def _overhang(generators: Generators, source: int, layer: np.uint64, x: float) -> float:
    """An exponential number, given a first try that fell where its layer overhangs the one above."""
    if layer == 0:
        return _WIDTHS[1] - math.log(uniform(generators, source))
    low, high = math.exp(-_WIDTHS[layer]), math.exp(-_WIDTHS[layer + 1])
    under = low + (high - low) * uniform(generators, source) < math.exp(-x)
    return x if under else -math.log(uniform(generators, source))


@step
def exponential(generators: Generators, source: int) -> float:
    bits = _bits(generators, source)
    layer = bits & 255
    x = (float(np.int64(bits >> 12)) + 0.5) * _STEPS[layer]
    return x if x < _WIDTHS[layer + 1] else _overhang(generators, source, layer, x)


@step
def happens(generators: Generators, source: int, chance: float) -> bool:
    return chance > 0 and (chance >= 1 or uniform(generators, source) < chance)


@step
def choose(generators: Generators, source: int, table: Floats, at: int) -> int:
    """The outcome of a choice."""
    if table[at] > 1:
        share = uniform(generators, source)
        while table[at + 1] < share:
            at += 2
    return int(table[at + 2])


def _normal(generators: Generators, source: int) -> float:
    return math.sqrt(2 * exponential(generators, source)) * math.cos(
        2 * math.pi * uniform(generators, source)
    )


def _gamma(generators: Generators, source: int, shape: float) -> float:
    """Marsaglia and Tsang's method."""
    factor = uniform(generators, source) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    while True:
        x = _normal(generators, source)
        root = 1 + x / math.sqrt(9 * d)
        v = root * root * root
        if v > 0 and -exponential(generators, source) < x * x / 2 + d * (1 - v + math.log(v)):
            return factor * d * v


def draw(
    generators: Generators, source: int, law: Records, table: Floats, phase: int, pause: float
) -> tuple[float, int, int]:
    """A duration, and its phase after the time `pause` and the next one (-1 for none).

    A phase-type time goes on from `phase`, unless that is NEW. If it outlasts `pause`, it is not drawn to its
    end: the caller resumes it then, under whichever law has come into force.
    """
    if law.kind == EXPONENTIAL:
        return law.a * exponential(generators, source), 0, -1
    if law.kind == PHASES:
        onward = phase if phase >= 0 else choose(generators, source, table, law.at + 2 * law.size)
        time = 0.0
        while onward >= 0 and time <= pause:
            phase = onward
            time += table[law.at + 2 * phase] * exponential(generators, source)
            onward = choose(generators, source, table, int(table[law.at + 2 * phase + 1]))
        return time, phase, onward
    if law.kind == FIXED:
        return law.a, -1, -1
    if law.kind == UNIFORM:
        return law.a + law.b * uniform(generators, source), -1, -1
    if law.kind == GAMMA:
        return law.b * _gamma(generators, source, law.a), -1, -1
    if law.kind == LOGNORMAL:
        return math.exp(law.a + law.b * _normal(generators, source)), -1, -1
    return table[law.at + int(law.size * uniform(generators, source))], -1, -1


def draw_beyond(
    generators: Generators, source: int, law: Records, table: Floats, age: float, length: float
) -> float:
    """A new value for a time of this `length`, from its law given that it has lasted for `age`.

    Far out in a lognormal tail this is Marsaglia's method. Otherwise a few tries are made, and the old value
    stays if all are too short. That value has the wanted law too, so the result has.
    """
    edge = (math.log(age) - law.a) / law.b if law.kind == LOGNORMAL and age > 0 else 0.0
    while edge > 0.5:
        normal = math.sqrt(edge * edge + 2 * exponential(generators, source))
        if uniform(generators, source) * normal < edge:
            return math.exp(law.a + law.b * normal)
    for _ in range(8):
        new = draw(generators, source, law, table, NEW, math.inf)[0]
        if new > age:
            return new
    return length
