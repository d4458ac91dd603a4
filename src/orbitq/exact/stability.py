"""Whether there is a steady state, from the drift at high levels.

With one growing variable, the sign of its drift in the frozen phases decides (Neuts; Foster and Tweedie), and
Lamperti's criterion settles a drift that tends to 0. With several, each set of them is held large while the
rest come to equilibrium (Malyshev's induced chains): a set that then grows as a whole escapes for good.

These tests can prove that there is no steady state. That there is one is shown in the end by the tails
dying out within the cut-offs.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from orbitq.errors import InputError, LimitError, UnstableError
from orbitq.exact.cutoffs import converge
from orbitq.exact.profile import Profile, profile
from orbitq.exact.survey import Survey, survey
from orbitq.limits import current_limits
from orbitq.model.measures import MeasurePlan, Statistic
from orbitq.model.process import Axis, Jump, Process
from orbitq.model.terms import Scalar, apply, select, substitute, total, variable

_NOISE = 2e-14  # a drift this small beside the flows is zero
_LARGE = 2.0**40
_FACE_STATES = 60_000
_MOST_VARIABLES = 4  # with more, only the set of all is tried


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known before solving. `stable` if the drift shows it, rather than merely not the opposite."""

    survey: Survey
    profile: Profile | None
    stable: bool


def require_stable(process: Process) -> None:
    """Raise `UnstableError` if the drift shows that there is no steady state."""
    if process.unbounded:
        assess(process)


@np.errstate(all="ignore")
def assess(process: Process) -> Outlook:
    """Survey the process, and raise `UnstableError` if the drift shows that there is no steady state."""
    first = survey(process)
    if len(first.growing) == 1:
        drifts = profile(process, first)
        return Outlook(first, drifts, _judge_one(process, first, drifts))
    return Outlook(first, None, not first.growing or _judge_several(process, first))


def _judge_one(process: Process, first: Survey, drifts: Profile) -> bool:
    growth, frozen = first.growing[drifts.axis], drifts.frozen
    if process.axes[drifts.axis].high < math.inf:
        return True
    if growth.rise == 1 and (frozen.barriers > first.space.cutoffs[drifts.axis]).any():
        return True
    levels = drifts.levels.astype(float)
    if not growth.regular or len(levels) < 4 or levels[-1] < max(256, 2 * growth.landmarks.max(initial=0)):
        return False
    rises, falls = frozen.rises[drifts.worst], frozen.falls[drifts.worst]
    excess = (rises - falls) / (rises + falls)
    limit = excess[-1]
    if abs(limit) < 1e-3:  # what is left may be a term in 1 / level
        limit = (excess[-1] * levels[-1] - excess[-2] * levels[-2]) / (levels[-1] - levels[-2])
    if limit < -_NOISE:
        return True
    if limit <= _NOISE and not _too_slow_to_return(drifts, excess):
        return False
    entering = None
    if process.layout is not None:
        from orbitq.model.tape import Tape

        [rates] = Tape([process.flows["entered"]], len(process.axes)).evaluate(frozen.space.states)
        entering = frozen.means(rates)[drifts.worst[-1]]
    raise _unstable(process, [drifts.axis], rises[-1], falls[-1], entering, critical=limit <= _NOISE)


def _too_slow_to_return(drifts: Profile, excess: np.ndarray) -> bool:
    """With no drift in the limit, level n has a weight near n ** -exponent, which must be summable."""
    frozen, levels = drifts.frozen, drifts.levels.astype(float)
    here = int(np.abs(np.log(np.maximum(levels[:-1], 1) / 2**26)).argmin())
    near, far = drifts.worst[here : here + 2]
    pull = -2 * levels[here] * (frozen.rises[near] - frozen.falls[near]) / frozen.squares[near]
    speed = math.log(frozen.squares[far] / frozen.squares[near]) / math.log(levels[here + 1] / levels[here])
    # Phases change the variance, and with it the size of the pull but not its sign.
    if np.count_nonzero(frozen.labels == near) > 1 and excess[here] < -_NOISE:
        return False
    return bool(pull + speed <= 1 + 1e-5)


@dataclass(frozen=True)
class _Face:
    """The drift of some variables, each and in all, while they are large and the rest are in equilibrium."""

    signs: list[int]
    overall: int
    rise: float
    fall: float
    entering: float


def _judge_several(process: Process, first: Survey) -> bool:
    axes = [axis for axis in first.growing if process.axes[axis].high == math.inf]
    if len(axes) < len(first.growing) or not all(growth.regular for growth in first.growing.values()):
        return not axes
    sizes = range(1, len(axes) + 1) if len(axes) <= _MOST_VARIABLES else [len(axes)]
    settled: list[_Face] = []
    for held in (held for size in sizes for held in combinations(axes, size)):
        face = _face(process, first, held, _LARGE * 8.0 ** np.arange(len(held)))
        if face is None:
            continue
        settled.append(face)
        escapes = min(face.signs) >= 0
        leaks = len(held) == len(axes) <= _MOST_VARIABLES and all(each.overall >= 0 for each in settled)
        if (escapes or leaks) and len(held) > 1:
            # The verdict must not hang on which of the variables is the largest.
            other = _face(process, first, held, _LARGE * 8.0 ** np.arange(len(held))[::-1])
            escapes = escapes and other is not None and min(other.signs) >= 0
            leaks = leaks and other is not None and other.overall >= 0
        if (escapes or leaks) and face.rise > 0:
            entering = face.entering if process.layout else None
            raise _unstable(process, list(held), face.rise, face.fall, entering, critical=face.overall == 0)
    return process.layout is not None


def _face(process: Process, first: Survey, held: tuple[int, ...], levels: np.ndarray) -> _Face | None:
    """None if no explored state is near this face, or the other variables do not settle on it."""
    states, near = first.space.states, np.ones(len(first.space.states), dtype=bool)
    for axis in first.growing:
        low = process.axes[axis].low
        height = (states[:, axis] - low) / (first.space.cutoffs[axis] - low)
        near &= height > 0.75 if axis in held else height < 0.25
    if not near.any():
        return None
    induced = _induced(process.starting_at(states[near][-1]), dict(zip(held, levels.tolist(), strict=True)))
    budget = replace(current_limits(), states=min(_FACE_STATES, current_limits().states))
    face = None
    with budget, suppress(UnstableError, LimitError, InputError):
        outlook = assess(induced)
        for tolerance in (1e-3, 1e-11):
            steady = converge(induced, outlook.survey, outlook.profile, outlook.stable, tolerance)
            *_, rise, fall, entering = steady.values
            gaps = steady.values[:-1:2] - steady.values[1::2]
            noise = steady.errors[:-1:2] + steady.errors[1::2] + _NOISE * steady.values[1::2]
            *signs, overall = np.where(np.abs(gaps) > noise, np.sign(gaps), 0).astype(int).tolist()
            if 0 not in signs or tolerance < 1e-3:
                face = _Face(signs, overall, rise, fall, entering)
            if 0 not in (*signs, overall):
                break
    return face


def _induced(process: Process, levels: dict[int, float]) -> Process:
    """The process with some variables fixed, whose measures are their rates of rising and falling."""
    steps: list[list[Scalar]] = [
        [jump.updates[axis] - variable(axis) if axis in jump.updates else 0.0 for jump in process.jumps]
        for axis in levels
    ]
    steps.append([total(each) for each in zip(*steps, strict=True)])
    flows = [
        total(
            select(jump.rate, jump.rate * apply("max", sign * step, 0.0), 0.0)
            for jump, step in zip(process.jumps, row, strict=True)
            if step != 0
        )
        for row in steps
        for sign in (1.0, -1.0)
    ]
    flows = substitute([*flows, process.flows.get("entered", 0.0) if process.layout else 0.0], levels)
    jumps = []
    for jump in process.jumps:
        free = [axis for axis in jump.updates if axis not in levels]
        rate, *values = substitute([jump.rate, *(jump.updates[axis] for axis in free)], levels)
        if free and rate != 0:
            jumps.append(Jump(jump.name, jump.label, rate, dict(zip(free, values, strict=True))))
    axes = tuple(Axis(axis.name, 0, 0, 0) if k in levels else axis for k, axis in enumerate(process.axes))
    statistics = tuple(Statistic("mean", "drift", flow) for flow in flows)
    plan = MeasurePlan(statistics, {f"drift {k}": variable(k) for k in range(len(flows))})
    return replace(
        process, axes=axes, jumps=tuple(jumps), observables={}, flows={}, measures=plan, layout=None
    )


def _pair(a: float, b: float, critical: bool) -> tuple[str, str]:
    """Two numbers with enough digits to tell them apart."""
    digits = next((n for n in range(6, 16) if critical or f"{a:.{n}g}" != f"{b:.{n}g}"), 16)
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def _unstable(
    process: Process, axes: list[int], rise: float, fall: float, entering: float | None, critical: bool
) -> UnstableError:
    names = " + ".join(process.axes[axis].name for axis in axes)
    outcome = "wanders without bound" if critical else "grows without bound"
    layout = process.layout
    if layout is None or entering is None:
        up, down = _pair(rise, fall, critical)
        return UnstableError(
            f"no steady state: {names} {outcome}. When it is large, it rises at the rate {up} and falls at "
            f"{down}. It must fall faster than it rises, or have a `max`."
        )
    leaving = entering - (rise - fall)
    leaving = leaving if leaving > 1e-9 * entering else 0.0
    joins, leaves = _pair(entering, leaving, critical)
    facts = f"customers join at the rate {joins} and leave at {leaves}"
    in_orbit = names == "orbit"
    if in_orbit and layout.delay is None:
        cause = f"retries at the constant rate {layout.constant_rate:g} are too slow to empty the orbit"
        cause = cause if layout.constant_rate else "nobody in the orbit ever retries"
        advice = "Raise `constant_rate`, add a `retrial_rate`, or lower the load."
    else:
        final = (1 - layout.feedback) * (1 - (layout.after_service if layout.orbit_places == math.inf else 0))
        work = layout.service.mean / final if final else 1.0
        load, capacity = _pair(entering * work, leaving * work, critical)
        cause = f"offered load {load} {'equals' if critical else 'exceeds'} capacity {capacity}"
        cause += " (counting repeated services)" if final < 1 else ""
        advice = "Add servers, serve faster, lower the load, or let customers give up."
        if final == 0:
            cause, advice = (
                "every finished customer comes back",
                "Lower `feedback` or `after_service` below 1.",
            )
    where = "the number in service" if names.startswith("busy") else f"the {names}"
    return UnstableError(
        f"no steady state: {cause}, so {where} {outcome}. When it is large, {facts}. {advice}"
    )
