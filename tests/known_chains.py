"""Random chains with two to four unbounded variables, whose stability and means are known in closed form."""

from dataclasses import dataclass

import numpy as np

import orbitq
from building import chain, network


@dataclass(frozen=True)
class Known:
    """`truths` has the true values of some measures, or is None if there is no steady state."""

    family: str
    model: orbitq.Chain
    truths: dict | None


def up(name, by=1):
    return {name: f"{name} + {by}"}


def down(name):
    return {name: f"{name} - 1"}


def classes(rng, size, load):
    """Names, and the rates of arrival and of service, for classes that together bring `load`."""
    services = 10 ** rng.uniform(-0.7, 0.7, size)
    return [f"n{i}" for i in range(size)], load * rng.dirichlet(np.full(size, 2.0)) * services, services


def means(names, values):
    return {f"mean_{name}": float(value) for name, value in zip(names, values, strict=True)}


def one_server(names, arrivals, services, retries):
    """Each class that finds the server busy joins its own orbit. `s` is the class in service."""
    events = []
    for i, name in enumerate(names):
        events += [
            ("s == 0", arrivals[i], {"s": i + 1}),
            ("s > 0", arrivals[i], up(name)),
            (f"s == 0 and {name} > 0", retries[i], {"s": i + 1, **down(name)}),
            (f"s == {i + 1}", services[i], {"s": 0}),
        ]
    state = {**{name: {} for name in names}, "s": {"max": len(names)}}
    return chain(state, *events, measures={"busy": "prob(s > 0)"})


def retrial(rng, size, load):
    """Falin, Advances in Applied Probability 20 (1988)."""
    names, arrivals, services = classes(rng, size, load)
    speeds = 10 ** rng.uniform(-0.3, 1, size) * arrivals.sum()
    model = one_server(names, arrivals, services, [f"{v} * {n}" for v, n in zip(speeds, names, strict=True)])
    if load >= 1:
        return model, None
    shares = speeds * (arrivals / services) / np.add.outer(speeds, speeds)
    residuals = np.linalg.solve(
        np.diag(1 - shares.sum(axis=1)) - shares, np.full(size, (arrivals / services**2).sum())
    )
    return model, means(names, arrivals * (load / (speeds * (1 - load)) + residuals)) | {"busy": load}


def constant_retrial(rng, size, load):
    """Two orbits that each retry at a constant rate. Avrachenkov, Nain and Yechiali (2014)."""
    names, arrivals, _ = classes(rng, 2, 1.0)
    speeds = arrivals * 10 ** rng.uniform(-0.3, 1, 2)
    service = arrivals.sum() * (1 + arrivals / speeds).max() / load
    model = one_server(names, arrivals, [service] * 2, speeds)
    return model, {"busy": arrivals.sum() / service} if load < 1 else None


def sharing(rng, size, load):
    """Processor sharing, half the time with weights. Fayolle, Mitrani and Iasnogorodski, JACM 27 (1980)."""
    names, arrivals, services = classes(rng, size, load)
    weights = rng.uniform(1, 4, size) if rng.random() < 0.5 else np.ones(size)
    whole = " + ".join(f"{weight} * {name}" for weight, name in zip(weights, names, strict=True))
    events = []
    for i, name in enumerate(names):
        events.append((True, arrivals[i], up(name)))
        events.append((f"{name} > 0", f"{services[i] * weights[i]} * {name} / ({whole})", down(name)))
    model = chain(" ".join(names), *events)
    if load >= 1:
        return model, None
    shares = arrivals * weights / np.add.outer(services * weights, services * weights)
    return model, means(
        names, arrivals * np.linalg.solve(np.diag(1 - shares.sum(axis=1)) - shares, 1 / services)
    )


def jackson(rng, size, load):
    """The busiest station has `load`."""
    routing = rng.random((size, size)) * (rng.random((size, size)) < 0.6) * (1 - np.eye(size))
    routing *= rng.uniform(0.3, 0.9, (size, 1)) / np.maximum(routing.sum(axis=1, keepdims=True), 1e-9)
    arrivals = rng.uniform(0.2, 1, size)
    loads = rng.permutation(np.append(load, rng.uniform(0.3, 1, size - 1) * load))
    flows = np.linalg.solve(np.eye(size) - routing.T, arrivals)
    model = network(arrivals.tolist(), (flows / loads).tolist(), routing.tolist())
    return model, means([f"q{i}" for i in range(size)], loads / (1 - loads)) if load < 1 else None


def priorities(rng, size, load):
    """One server that takes the first class that waits, with or without preemption. Cobham (1954)."""
    names, arrivals, services = classes(rng, size, load)
    events, preempts = [], rng.random() < 0.5
    turns = [
        " and ".join([*(f"{other} == 0" for other in names[:i]), f"{n} > 0"]) for i, n in enumerate(names)
    ]
    state = {name: {} for name in names}
    for i, name in enumerate(names):
        if preempts:
            events += [(True, arrivals[i], up(name)), (turns[i], services[i], down(name))]
            continue
        state["s"] = {"max": size}
        nobody = " and ".join(f"{other} == 0" for other in names)
        events += [("s == 0", arrivals[i], {"s": i + 1}), ("s > 0", arrivals[i], up(name))]
        events.append((f"s == {i + 1} and {nobody}", services[i], {"s": 0}))
        events += [
            (f"s == {i + 1} and {turns[j]}", services[i], {"s": j + 1, **down(names[j])}) for j in range(size)
        ]
    model, through = chain(state, *events), np.cumsum(arrivals / services)
    if load >= 1:
        return model, None
    ahead, work = through - arrivals / services, np.cumsum(arrivals / services**2)
    if preempts:
        return model, means(names, arrivals * (1 / services + work / (1 - through)) / (1 - ahead))
    return model, means(names, arrivals * work[-1] / (1 - through) / (1 - ahead))


def slowdown(rng, size, load):
    """Classes share a processor that slows as the total grows, which makes the total a birth-death chain.

    Either customers give up, which ends the slowdown at a second mode, or the speed levels off at 1 / load.
    """
    size = 2 if load < 1 else size
    names, arrivals = [f"n{i}" for i in range(size)], rng.dirichlet(np.full(size, 4.0))
    total, knee, power = f"({' + '.join(names)})", rng.uniform(8, 40), int(rng.integers(2, 6))
    fast, last = rng.uniform(2, 4), 1 / load
    giving_up = 0.0
    if load < 1 and rng.random() < 0.7:
        last, giving_up = rng.uniform(0, 0.5), 1 / rng.uniform(60, 250)
    curves = [
        (f"1 / (1 + ({total} / {knee}) ** {power})", lambda n: 1 / (1 + (n / knee) ** power)),
        (f"exp(-({total} / {knee}) ** 2)", lambda n: np.exp(-((n / knee) ** 2))),
        (f"({total} < {2 * knee})", lambda n: n < 2 * knee),
    ]
    text, curve = curves[rng.integers(3)]
    events = []
    for name, rate in zip(names, arrivals, strict=True):
        leaving = f"({last} + {fast - last} * {text}) * {name} / {total} + {giving_up} * {name}"
        events += [(True, rate, up(name)), (f"{name} > 0", leaving, down(name))]
    model, n = chain(" ".join(names), *events), np.arange(1.0, 20_000)
    if load >= 1:
        return model, None
    logs = np.append(0, -np.cumsum(np.log(last + (fast - last) * curve(n) + giving_up * n)))
    law = np.exp(logs - logs.max())
    return model, means(names, arrivals * (law[1:] @ n / law.sum()))


def shortest_queue(rng, size, load):
    """Arrivals join the shorter of two queues, and toss a coin if they are equally long."""
    a, b = rng.uniform(0.5, 1.5, 2)
    rate = load * (a + b)
    events = [
        (True, f"{rate} * ((x < y) + (x == y) / 2)", up("x")),
        (True, f"{rate} * ((y < x) + (x == y) / 2)", up("y")),
        ("x > 0", a, down("x")),
        ("y > 0", b, down("y")),
    ]
    model = chain("x y", *events, measures={"flow": f"mean({a} * (x > 0) + {b} * (y > 0))"})
    return model, {"flow": rate} if load < 1 else None


def quarter_plane(rng, size, load):
    """A walk with any rates inside and on each wall. Fayolle, Malyshev and Menshikov (1995)."""
    steps = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y])
    regions = {"x > 0 and y > 0": (-1, -1), "x > 0 and y == 0": (-1, 0), "x == 0 and y > 0": (0, -1)}
    events, drifts = [("x + y == 0", 1, {**up("x"), **up("y")})], []
    for when, least in regions.items():
        possible = steps[(steps >= least).all(axis=1)]
        rates = rng.exponential(size=len(possible)) * np.where(possible.sum(axis=1) < 0, 1.5, 1)
        events += [
            (when, rate, {**up("x", x), **up("y", y)}) for rate, (x, y) in zip(rates, possible, strict=True)
        ]
        drifts.append(rates @ possible)
    (x, y), (floor_x, floor_y), (wall_x, wall_y) = drifts
    returns = (y >= 0 or x * floor_y < y * floor_x) and (x >= 0 or y * wall_x < x * wall_y)
    # In the long run x rises as often as it falls.
    net = " + ".join(f"{drift[0]} * prob({when})" for when, drift in zip(regions, drifts, strict=True))
    model = chain("x y", *events, measures={"one": f"1 + prob(x + y == 0) + {net}"})
    return model, {"one": 1.0} if returns and min(x, y) < 0 else None


FAMILIES = (retrial, sharing, jackson, priorities, slowdown, constant_retrial, shortest_queue, quarter_plane)


def known_chain(seed):
    """Of every five, two are unstable, one is close to its capacity, and two are lightly loaded."""
    rng = np.random.default_rng(seed)
    family, kind, size = FAMILIES[seed % len(FAMILIES)], rng.integers(5), int(rng.choice([2, 2, 3, 4]))
    if kind < 2:
        load = 1 + 10 ** rng.uniform(-3, 0)
    else:
        load = 1 - 10 ** rng.uniform(-3, -1) if kind == 2 else rng.uniform(0.1, (0.9, 0.55, 0.3)[size - 2])
    return Known(family.__name__.replace("_", " "), *family(rng, size, load))
