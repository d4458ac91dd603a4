"""Short ways to state the small models that tests need."""

import orbitq


def station(
    rate=1.0, count=1, service=1.0, *, stream=None, feedback=0, negative=None, queue=None, orbit=None, **rest
):
    """A station with one stream. `service` is a law or a rate; `stream`, `queue` and `orbit` are keys."""
    law = orbitq.Exponential(rate=service) if isinstance(service, int | float | str) else service
    return orbitq.Station(
        arrivals=[({} if rate is None else {"rate": rate}) | (stream or {})],
        servers=orbitq.Servers(count=count, service=law, feedback=feedback),
        queue=queue,
        orbit=orbit,
        negative=None if negative is None else orbitq.Negative(rate=negative),
        **rest,
    )


def chain(state, *events, **rest):
    """A chain from events written as (when, rate, then)."""
    if isinstance(state, str):
        state = {name: {} for name in state.split()}
    return orbitq.Chain(state=state, event=[{"when": w, "rate": r, "then": t} for w, r, t in events], **rest)


def birth_death(up, down, n=None, **rest):
    return chain({"n": n or {}}, (True, up, {"n": "n + 1"}), ("n > 0", down, {"n": "n - 1"}), **rest)


def network(arrivals, services, routing, **rest):
    """An open Jackson network of single servers, on the variables q0, q1, ..."""
    names = [f"q{i}" for i in range(len(services))]
    events = [(True, rate, {q: f"{q} + 1"}) for q, rate in zip(names, arrivals, strict=True)]
    for q, service, row in zip(names, services, routing, strict=True):
        events.append((f"{q} > 0", service * (1 - sum(row)), {q: f"{q} - 1"}))
        for to, chance in zip(names, row, strict=True):
            if chance:
                events.append((f"{q} > 0", service * chance, {q: f"{q} - 1", to: f"{to} + 1"}))
    return chain(" ".join(names), *events, **rest)


def assert_covers(estimate, truth, tolerance=1e-9):
    """The error covers the truth (itself good to a rounding or two) and meets the tolerance."""
    assert abs(estimate.value - truth) <= estimate.error + 3e-16 * abs(truth), (estimate, truth)
    assert estimate.error <= 1.001 * tolerance * abs(truth) + 1e-280, (estimate, truth)
