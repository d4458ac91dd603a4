"""Chains with an unbounded variable, against the same chain solved whole below a far bound."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import orbitq

BOUND = 2400


def random_events(seed):
    """A stable walk with phases, and events with thresholds, long jumps and odd rates."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        level, step = int(rng.choice([3, 12, 40, 150, 300])), int(rng.choice([2, 5, 30]))
        return str(rng.choice(choices)).format(level=level, step=step, phase=rng.integers(3))

    events = [
        ("true", f"{rng.uniform(0.2, 0.8)}", "n + 1", "phase"),
        (
            "n > 0",
            pick("2", "2 + n / 50", "2 * min(n, {step})", "2 + sqrt(n)", "2 + phase"),
            "n - 1",
            "phase",
        ),
        ("true", f"{10 ** rng.uniform(-2, 1)}", "n", "(phase + 1) % 3"),
    ]
    for _ in range(rng.integers(1, 4)):
        phase, rare = pick("phase", "{phase}"), 10 ** rng.uniform(-12, 0)
        low = pick("n == 0", "n < {step}", "n == {level}", "n == {step} and phase == {phase}")
        events.append(
            [
                (low, f"{rare}", pick("{level}", "n + {level}", "2 * n + {step}"), phase),
                (pick("{step} <= n < {level}", "{level} < n < {level} + 60"), "4", "n + 1", phase),
                (pick("true", "phase == {phase}", "n > {level}"), f"{rare / 100}", pick("n + {step}"), phase),
                (pick("n > 0", "n > {level}"), f"{rare}", pick("0", "n // 2", "max(0, n - {step})"), phase),
            ][rng.integers(4)]
        )
    return events, pick("prob(n > {level})", "var(n)", "mean(n * (phase == {phase}))", "quantile(n, 0.99)")


def random_chain(seed, bound=np.inf):
    events, measure = random_events(seed)
    return orbitq.Chain(
        state={"n": {"max": bound}, "phase": {"max": 2}},
        event=[
            {"when": f"({when}) and {n} <= {bound}", "rate": rate, "then": {"n": n, "phase": phase}}
            for when, rate, n, phase in events
        ],
        measures={"own": measure},
    )


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([1e-3, 1e-9]))
def test_the_error_covers_the_whole_chains_answer(seed, tolerance):
    whole = orbitq.solve(random_chain(seed, BOUND))
    assume(whole.distributions["n"][-BOUND // 4 :].sum() < 1e-30)
    for name, estimate in orbitq.solve(random_chain(seed), tolerance=tolerance).measures.items():
        assert abs(estimate.value - whole[name]) <= estimate.error + whole.measures[name].error + 1e-280, name
