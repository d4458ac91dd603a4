"""The refusal for an unstable model: what grows, how fast, and what would mend it."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from orbitq.errors import UnstableError
from orbitq.exact.stability.certificates import Unstable
from orbitq.exact.stability.inequalities import inequalities
from orbitq.exact.stability.policy_iteration import cell_term
from orbitq.exact.stability.ratios import TooLargeError
from orbitq.model.layout import Layout
from orbitq.model.process import Process

_LARGE, _VERY_LARGE = 1_000_000, 2**40


class _Flows(NamedTuple):
    """The mean rates at which the quantity rises and falls, and at which customers join a station."""

    rise: float
    fall: float
    entering: float


def _flows(process: Process, escape: Unstable, level: int) -> _Flows | None:
    """The flows with the growing variables held at `level`, wherever the quantity then gains the least."""
    far = {axis: max(level, 2 * abs(escape.far[axis])) for axis in escape.growing}
    entered = process.flows["entered"] if process.layout else 0.0
    with suppress(TooLargeError):
        if rows := inequalities(escape.cells, [(axis,) for axis in escape.growing], far, extras=[entered]):
            rows = rows.among(rows.timed | ~rows.real)
            rewards, terms = rows.rewards(np.tile(-escape.weights, (len(rows.faces), 1)))
            # The same loss per unit of time in every row changes no choice, and makes every gain a loss.
            speeds = (terms / rows.time)[rows.timed & (terms > 0)]
            loss = rows.time * (speeds.min() / 1000 if len(speeds) else 0)
            term = cell_term(rows, rewards - loss, terms, rows.time, share=1)
            slowest = term.classes.labels == term.slowest
            shares = np.bincount(term.classes.rows[slowest], term.classes.shares[slowest], len(rewards))
            if term.h is not None and (time := shares @ rows.time) > 0:
                rises = rows.by_row(rows.edges.rate * np.maximum(rows.edges.most @ escape.weights, 0))
                flows = shares @ np.column_stack([rises, rises + rewards, rows.extras[:, 0]]) / time
                return _Flows(*flows.tolist())
    return None


def _pair(a: float, b: float, critical: bool) -> tuple[str, str]:
    """Two numbers with enough digits to tell them apart."""
    digits = next((n for n in range(6, 16) if critical or f"{a:.{n}g}" != f"{b:.{n}g}"), 16)
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def _quantity(process: Process, escape: Unstable) -> str:
    """The weighted sum, as a user would write it."""
    weights = {process.axes[a].name: w for a, w in zip(escape.cells.ranged, escape.weights, strict=True) if w}
    terms = [
        f"{'+' if weight > 0 else '-'} {f'{abs(weight):.4g} * ' if abs(weight) != 1 else ''}{name}"
        for name, weight in sorted(weights.items(), key=lambda pair: pair[1] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")


def unstable(process: Process, escape: Unstable) -> UnstableError:
    """The numbers in the message describe the escape. They are no part of its proof."""
    if process.layout is not None and (message := _of_station(process, process.layout, escape)):
        return UnstableError(f"no steady state: {message}")
    advice = "It must fall faster than it rises, or have a `max`."
    return UnstableError(f"no steady state: {_growth(process, escape)}. {advice}")


def _outcome(critical: bool) -> str:
    return "wanders without bound" if critical else "grows without bound"


def _growth(process: Process, escape: Unstable) -> str:
    name = _quantity(process, escape)
    nearer, flows = (_flows(process, escape, level) for level in (_LARGE, _VERY_LARGE))
    if nearer is None or flows is None:
        return (
            f"{name} {_outcome(escape.critical is not False)}. When it is large, it does not fall on average"
        )
    # Flows that grow with the level have no limit to quote, and far out their difference is lost to rounding.
    settled = flows.rise <= 2 * nearer.rise
    rise, fall, _ = flows if settled else nearer
    critical = rise - fall <= 1e-10 * rise if escape.critical is None else escape.critical
    if settled and len(escape.weights) == 1 and fall < nearer.fall / 100:
        facts = f"it rises at the rate {rise:.6g} and falls ever more slowly"
    elif settled and len(escape.weights) == 1:
        facts = "it rises at the rate {} and falls at {}".format(*_pair(rise, fall, critical))
    elif critical or rise <= fall:
        facts = "it does not fall on average"
    else:
        facts = f"{'near a million, ' * (not settled)}it gains at least {rise - fall:.4g} per unit of time"
    return f"{name} {_outcome(critical)}. When it is large, {facts}"


def _of_station(process: Process, layout: Layout, escape: Unstable) -> str | None:
    """The cause in a planner's terms, from the flows of all the customers who are present."""
    everyone = replace(escape, weights=np.ones(len(escape.weights)))
    flows, name = _flows(process, everyone, _VERY_LARGE), _quantity(process, everyone)
    if flows is not None and flows.rise >= flows.fall * (1 - 1e-6 * bool(escape.critical)):
        critical = flows.rise <= flows.fall * (1 + 1e-12) or (
            name == _quantity(process, escape) and escape.critical
        )
        leaving = flows.entering - (flows.rise - flows.fall) * (not critical)
        leaving = leaving if leaving > 1e-9 * flows.entering else 0.0
        joins, leaves = _pair(flows.entering, leaving, bool(critical))
        slow = name == "orbit" and layout.delay is None
        cause, advice = (
            _slow_retries(layout) if slow else _overload(layout, flows.entering, leaving, bool(critical))
        )
        where = "the number in service" if name.startswith("busy") else f"the {name}"
        facts = f"When it is large, customers join at the rate {joins} and leave at {leaves}"
        return f"{cause}, so {where} {_outcome(bool(critical))}. {facts}. {advice}"
    if layout.delay is None and layout.orbit_places == math.inf:
        cause, advice = _slow_retries(layout)
        return f"{cause}, so {_growth(process, escape)}. {advice}"
    return None


def _slow_retries(layout: Layout) -> tuple[str, str]:
    cause = f"retries at the constant rate {layout.constant_rate:g} are too slow to empty the orbit"
    cause = cause if layout.constant_rate else "nobody in the orbit ever retries"
    return cause, "Raise `constant_rate`, add a `retrial_rate`, or lower the load."


def _overload(layout: Layout, entering: float, leaving: float, critical: bool) -> tuple[str, str]:
    final = (1 - layout.feedback) * (1 - (layout.after_service if layout.orbit_places == math.inf else 0))
    if final == 0:
        return "every finished customer comes back", "Lower `feedback` or `after_service` below 1."
    work = layout.service.mean / final
    load, capacity = _pair(entering * work, leaving * work, critical)
    cause = f"offered load {load} {'equals' if critical else 'exceeds'} capacity {capacity}"
    advice = "Add servers, serve faster, lower the load, or let customers give up."
    return cause + " (counting repeated services)" * (final < 1), advice
