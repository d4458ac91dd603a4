"""What holds a client back: its retry budget and its circuit breaker. Each *caller* has its own.

A breaker goes through *rounds*: closed, then open and trying, then closed again. The end of an attempt that
was sent in an earlier round does not count for it.
"""

from collections.abc import Sequence

from orbitq.simulation.native.programs import World
from orbitq.simulation.native.translation import step
from orbitq.simulation.randomness import Records
from orbitq.simulation.station.encoding import Encoder
from orbitq.simulation.station.records import TIMED_OUT
from orbitq.stations.parts.client_keys import ClientRules

SUCCESS, FAILURE, NEEDLESS = range(3)  # how an attempt ended. A hedge that lost was needless

_BUDGETS = ("", "bucket", "throttle", "share")
_BUCKET, _THROTTLE, _SHARE = range(1, 4)
_ROUNDING = 1e-9  # ten refunds of 0.1 are one token


def encode(client: Records, rules: ClientRules, in_all_rows: Sequence[ClientRules], encoder: Encoder) -> None:
    numbers = rules.budget._asdict() | rules.breaker._asdict()
    numbers |= {"kind": _BUDGETS.index(rules.budget.kind), "open_for": encoder.fixed(rules.breaker.open_for)}
    for name, value in numbers.items():
        client[name] = value
    client["memory"] = memory = int(max(each.breaker.failures for each in in_all_rows))
    count = int(max(each.count for each in in_all_rows))
    client["callers"], client["history"] = encoder.callers, encoder.history
    encoder.callers += count
    encoder.history += count * memory


def pay(w: World, client: Records, index: int, cause: int) -> float:
    """Let a caller's budget allow one more retry. The result is what it cost, or -1 if it is not allowed."""
    caller, cost, allowed = w.callers[index], 0.0, True
    if client.kind == _BUCKET:
        cost = client.timeout_cost if cause == TIMED_OUT else client.cost
        allowed = caller.spent + cost <= client.size + _ROUNDING
    elif client.kind == _THROTTLE:
        allowed = caller.spent < client.size / 2 - _ROUNDING
    elif client.kind == _SHARE:
        allowed = caller.retrying < max(int(client.share * caller.flying + _ROUNDING), client.minimum)
    if not allowed:
        return -1.0
    caller.spent += cost
    caller.retrying += 1
    return cost


@step
def is_open(w: World, client: Records, index: int) -> bool:
    """Whether a caller's breaker lets nothing through just now."""
    caller = w.callers[index]
    return caller.tripped != 0 and (w.origin + w.now < caller.open_until or caller.trials >= client.trials)


@step
def note_sent(w: World, client: Records, index: int) -> int:
    """Count an attempt as in flight, and give the round of the breaker."""
    caller = w.callers[index]
    caller.flying += 1
    caller.trials += caller.tripped
    return caller.round


@step
def note_end(w: World, client: Records, index: int, attempt: Records, verdict: int) -> None:
    caller = w.callers[index]
    caller.flying -= 1
    caller.retrying -= attempt.cost >= 0
    if verdict == SUCCESS:
        refund = attempt.cost if client.repay and attempt.cost >= 0 else client.refund
        caller.spent = max(caller.spent - refund, 0.0)
    elif verdict == FAILURE and client.kind == _THROTTLE:
        caller.spent = min(caller.spent + 1, client.size)
    if client.failures and attempt.round == caller.round:
        _tell_breaker(w, client, index, verdict)


def _tell_breaker(w: World, client: Records, index: int, verdict: int) -> None:
    """`history` is a ring that holds, for each of the last failures, how many attempts had ended by then."""
    caller, ring = w.callers[index], client.history + (index - client.callers) * client.memory
    if verdict == NEEDLESS:
        caller.trials -= caller.tripped
        return
    caller.ended += 1
    if caller.tripped:
        switches = verdict == FAILURE or caller.ended >= client.trials
    elif verdict == FAILURE:
        w.history[ring + caller.failed % client.memory] = caller.ended
        caller.failed += 1
        first = caller.failed - client.failures
        switches = first >= 0 and caller.ended - w.history[ring + first % client.memory] < client.window
    else:
        switches = False
    if switches:
        caller.round += 1
        caller.tripped, caller.open_until = verdict == FAILURE, w.origin + w.now + client.open_for
        caller.trials = caller.ended = caller.failed = 0
