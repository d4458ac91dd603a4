"""The models that the exact solver is timed on."""

import orbitq


def h2_retrial(servers, load=0.9, retrial=0.5):
    return orbitq.load("hyperexponential_retrial", servers=servers, load=load, retrial=retrial)


def mm_retrial(servers, load, retrial, places=float("inf")):
    return orbitq.Station(
        arrivals=[orbitq.Arrivals(rate=load * servers)],
        servers=orbitq.Servers(count=servers, service=orbitq.Exponential(rate=1)),
        orbit=orbitq.Orbit(retrial_rate=retrial, capacity=places),
    )


def h2_retrial_chain(servers):
    """The same system as `h2_retrial`, as a user would write it event by event."""
    free = f"slow + fast < {servers}"
    events = [{"when": f"not {free}", "rate": 0.9 * servers, "then": {"orbit": "orbit + 1"}}]
    for name, chance, rate in (("slow", 0.4, 0.5), ("fast", 0.6, 3)):
        start = {name: f"{name} + 1"}
        events += [
            {"when": free, "rate": 0.9 * servers * chance, "then": start},
            {"when": free, "rate": f"0.5 * orbit * {chance}", "then": {**start, "orbit": "orbit - 1"}},
            {"rate": f"{rate} * {name}", "then": {name: f"{name} - 1"}},
        ]
    return orbitq.Chain(state={"orbit": {}, "slow": {"max": servers}, "fast": {"max": servers}}, event=events)


NETWORK_RATES = (1.0, 1.1, 1.2, 1.3, 1.4)


def closed_network(customers):
    """Five single servers in a ring, which has no narrow levels."""
    names = [f"q{i}" for i in range(len(NETWORK_RATES))]
    return orbitq.Chain(
        state={name: {"max": customers, "start": customers * (name == "q0")} for name in names},
        event=[
            {"when": f"{a} > 0", "rate": rate, "then": {a: f"{a} - 1", b: f"{b} + 1"}}
            for a, b, rate in zip(names, [*names[1:], names[0]], NETWORK_RATES, strict=True)
        ],
    )


def network_mean(customers):
    """The mean at the ring's first server from its product form, by mean value analysis."""
    means = [0.0] * len(NETWORK_RATES)
    for population in range(1, customers + 1):
        stays = [(1 + mean) / rate for mean, rate in zip(means, NETWORK_RATES, strict=True)]
        means = [population * stay / sum(stays) for stay in stays]
    return means[0]
