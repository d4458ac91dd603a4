"""What the tests in `fuzz` share. Whatever a user writes, the outcome is a sound answer or our own error.

`make fuzz` runs far more cases than the suite does.
"""

import math

import pytest
from hypothesis import settings
from hypothesis import strategies as st

import orbitq

RANDOMS = st.randoms(use_true_random=True)


def fuzzed(share):
    """The settings of a target that tries this share of the cases, so that a slow one takes no longer."""
    profile = settings.get_profile("fuzz")
    return settings(profile, max_examples=max(10, round(share * profile.max_examples)))


def answer(command, *arguments, **options):
    """The result of a command under tight limits, which must be able to show itself; or None if refused."""
    try:
        with orbitq.Limits(states=20_000, events=500, items=20_000, memory=2e8):
            result = command(*arguments, **options)
    except orbitq.OrbitqError as refusal:
        assert str(refusal)
        return None
    assert repr(result)
    if hasattr(result, "to_json"):
        assert result.to_json()
    return result


def check_solution(model, **options):
    """Unless solving is refused, each measure has a value and an error, and each law sums to 1."""
    if result := answer(orbitq.solve, model, tolerance=1e-6, **options):
        for name, estimate in result.measures.items():
            assert not math.isnan(estimate.value), name
            assert estimate.error >= 0, name
        for law in result.distributions.values():
            assert law.min() >= 0
            assert law.sum() == pytest.approx(1, abs=1e-5) or any(
                "The distributions stop" in warning for warning in result.warnings
            )
    return result


def places(value):
    """The holder and the key of everything in a document."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def with_changed_bytes(random, data):
    """`data` with a few bytes cut out at one place, and a few others put in."""
    place = random.randrange(len(data) + 1)
    return data[:place] + random.randbytes(random.randrange(4)) + data[place + random.randrange(9) :]
