"""A kernel run as plain Python does what its machine code would, or else nothing at all."""

import json
import math
import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

import orbitq
from orbitq.kernels import kernel, uncompiled
from orbitq.kernels.copies import Copies, TooMuchError, UnfitError


@kernel
def _whole_numbers(short, long, out):
    out[0] = short[0] * short[1]
    out[1] = (long[0] ^ long[0] >> 31) * 2685821657736338717 >> 29
    out[2] = (short[0] > 0) + (short[1] > 0)
    short[2] = math.ldexp(1.0, long[1])
    return short[1:], out[0]


@kernel
def _fill(array, times):
    for _ in range(times):
        array[0] += 1
    return array[len(array) - 1 + times]


def test_whole_numbers_have_64_bits_and_wrap_around():
    short, long, out = np.array([70_000, 80_000, 0], np.int32), np.array([12345, 5]), np.zeros(3, np.int64)
    view, product = uncompiled.run(_whole_numbers, (short, long, out), 60)
    wrapped = (12345 * 2685821657736338717 + 2**63) % 2**64 - 2**63
    assert (out.tolist(), product, type(product)) == ([5_600_000_000, wrapped >> 29, 2], 5_600_000_000, int)
    assert (view.tolist(), view.dtype, view.base is short) == ([80_000, 32], np.int32, True)


@pytest.mark.parametrize(("times", "seconds", "error"), [(10**12, 0.01, TooMuchError), (3, 60, UnfitError)])
def test_a_call_that_is_stopped_or_fails_changes_nothing(times, seconds, error):
    array = np.zeros(2)
    with pytest.raises(error):
        uncompiled.run(_fill, (array, times), seconds)
    assert not array.any()


@pytest.mark.parametrize("kind", [np.float64, np.int32, np.uint8])
def test_views_share_one_copy_and_the_writes_of_other_threads_are_kept(kind):
    table = np.zeros((3, 2), kind)
    copies = Copies((table.T, (table[::-1, 1],)))
    turned, (column,) = copies.arguments
    column[0] = 5
    table[0, 0] = 9
    assert (turned[1, 2], table[2, 1]) == (5, 0)
    copies.commit(None)
    assert table.tolist() == [[9, 0], [0, 0], [0, 5]]


def test_source_that_has_changed_since_it_was_imported_is_not_run(tmp_path, monkeypatch):
    text = "from orbitq.kernels import kernel\n@kernel\ndef one():\n    return 1\n"
    (file := tmp_path / "upgraded.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    module = import_module("upgraded")
    file.write_text(text.replace("1", "2"))
    with pytest.raises(UnfitError, match="has changed"):
        uncompiled.run(module.one, (), 60)


def answers():
    """Values with their errors, by way of levels, blocks, a hashed index, waits, time and derivatives."""
    ring = orbitq.Chain(
        state={name: orbitq.Variable(max=6) for name in "abcdefghij"},
        event=[orbitq.Event(rate="1 + a", then={"a": "(a + 1) % 7", "j": "a"})],
        measures={"a": "mean(a)"},
    )
    results = [
        orbitq.solve(orbitq.load("call_center", speed=2)),
        orbitq.solve("erlang_a"),
        orbitq.solve(ring),
    ]
    found = [(each.value, each.error) for result in results for each in result.measures.values()]
    course = orbitq.transient("erlang_b", until=300, points=2)
    slopes = orbitq.sensitivity("erlang_b", measures=["mean_busy"])
    found += zip(slopes.derivatives["mean_busy"].values(), slopes.errors["mean_busy"].values(), strict=True)
    return [*found, (float(course["mean_busy"][-1]), 1e-8)]


def test_small_models_are_answered_without_compiling_and_within_their_errors(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "ORBITQ_COMPILE": ""}
    plain = json.loads(subprocess.check_output([sys.executable, __file__], env=environment))
    assert not list(tmp_path.rglob("*.kernel"))
    for (value, error), (compiled, _) in zip(plain, answers(), strict=True):
        assert abs(value - compiled) <= error


if __name__ == "__main__":
    import_module("orbitq.kernels.tiers")._SHARE = math.inf  # so that the machine's speed does not matter
    print(json.dumps(answers()))
