"""A compiled kernel gives what Python gives for the same text."""

import math
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orbitq.simulation.native import programs
from orbitq.simulation.native.kinds import Addresses
from orbitq.simulation.native.programs import call

Arrays = namedtuple("Arrays", "whole real small results")
PRIMES = np.array([2.0, 3.0, 5.0])


def ordered(a: float, b: float) -> tuple[float, float]:
    return (a, b) if a < b else (b, a)


def formulas(w: object, until: float, most: int) -> int:
    i, j, x, y, out = w.whole[0], w.whole[1], w.real[0], w.real[1], w.results[1]
    out[0], out[1], out[2], out[3] = i // j, i % j, i // 4, i % 8
    out[4], out[5], out[6] = x // y, x % y, i / j
    out[7], out[8] = ordered(x, y)
    out[9], out[10], out[11] = i and x, i or x, not i
    out[12], out[13], out[14] = i < x <= y, i in (j, 3), min(i, x, y) - max(i, j)
    out[15], out[16], out[17] = int(x), abs(x) ** 0.5, np.floor(-x) + PRIMES[i % 3]
    out[18], out[19] = (i >> 1) ^ (j << 2), math.isnan(x) + (x != x) + len(out) + w.results.shape[1]
    total = 0  # which turns out to be a float
    for k in range(i, 9, 2):
        if k == j:
            continue
        total += k * 0.5
        while total > 3:
            total -= 3
            if total < 1:
                break
    w.small[0] = w.small[1] = most
    w.results[0, 1] += total + w.small[1] + until
    return i if i > 0 else -i


nonzero = st.integers(-20, 20).filter(bool)


@settings(max_examples=200)
@given(st.integers(-20, 20), nonzero, st.floats(-30, 30), nonzero.map(lambda n: n / 3))
def test_formulas(i, j, x, y):
    ours, theirs = (
        Arrays(np.array([i, j]), np.array([x, y]), np.zeros(2, np.uint16), np.ones((2, 20))) for _ in range(2)
    )
    assert call(formulas, [Addresses(ours)], 0.25, 60_000) == formulas(theirs, 0.25, 60_000)
    assert ours.results.tolist() == [pytest.approx(row, rel=1e-15) for row in theirs.results.tolist()]


def listing(w: object, until: float, most: int) -> int:
    return [most][0]


def doubling(w: object, until: float, most: int) -> int:
    return 2 * most


def test_what_a_kernel_cannot_have_is_refused():
    arrays = Arrays(*np.zeros((4, 2)))
    with pytest.raises(TypeError, match=r"cannot have \[most\]"):
        call(listing, [Addresses(arrays)], 0, 0)
    with pytest.raises(TypeError, match="contiguous"):
        Addresses(Arrays(*np.zeros((2, 4)).T))
    call(doubling, [Addresses(arrays)], 0, 0)
    with pytest.raises(TypeError, match="other types"):
        call(doubling, [Addresses(Arrays(*np.zeros((4, 2), int)))], 0, 0)


def test_a_damaged_file_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "cache_folder", lambda _: tmp_path)
    for _ in range(2):
        monkeypatch.setattr(programs, "_LOADED", {})
        assert call(doubling, [Addresses(Arrays(*np.zeros((4, 2))))], 0, 21) == 42
        [file] = tmp_path.iterdir()
        file.write_bytes(file.read_bytes()[:-9])
