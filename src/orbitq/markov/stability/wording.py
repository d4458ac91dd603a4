"""The refusal for an unstable model: what grows, how fast, and what would mend it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orbitq.errors import UnstableError
from orbitq.markov.stability.certificates import Unstable
from orbitq.markov.stability.covering.inequalities import inequalities
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.stability.functions.policy_iteration import cell_term
from orbitq.model.expressions.terms import Scalar
from orbitq.model.phrases import growing, told_apart
from orbitq.model.process import FarFlows, Process

_LARGE, _VERY_LARGE = 1_000_000, 2**40


class _Flows(NamedTuple):
    """The mean rates at which the quantity rises and falls, and the mean of one more flow."""

    rise: float
    fall: float
    entering: float


def _flows(process: Process, escape: Unstable, level: int, entered: Scalar = 0.0) -> _Flows | None:
    """The flows with the growing variables held at `level`, wherever the quantity then gains the least."""
    far = {axis: max(level, 2 * abs(escape.far[axis])) for axis in escape.growing}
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
    return UnstableError(f"no steady state: {process.explain(_Escape(process, escape))}")


@dataclass(frozen=True)
class _Escape:
    process: Process
    proof: Unstable

    def sentence(self) -> str:
        return _growth(self.process, self.proof)

    def balance(self, joining: Scalar) -> FarFlows | None:
        process, proof = self.process, self.proof
        everyone = replace(proof, weights=np.ones(len(proof.weights)))
        flows, name = _flows(process, everyone, _VERY_LARGE, joining), _quantity(process, everyone)
        if flows is None or flows.rise < flows.fall * (1 - 1e-6 * bool(proof.critical)):
            return None
        same = name == _quantity(process, proof)
        critical = flows.rise <= flows.fall * (1 + 1e-12) or bool(same and proof.critical)
        leaving = flows.entering - (flows.rise - flows.fall) * (not critical)
        return FarFlows(name, flows.entering, leaving if leaving > 1e-9 * flows.entering else 0.0, critical)


def _growth(process: Process, escape: Unstable) -> str:
    name = _quantity(process, escape)
    nearer, flows = (_flows(process, escape, level) for level in (_LARGE, _VERY_LARGE))
    if nearer is None or flows is None:
        return (
            f"{name} {growing(escape.critical is not False)}. When it is large, it does not fall on average"
        )
    # Flows that grow with the level have no limit to quote, and far out their difference is lost to rounding.
    settled = flows.rise <= 2 * nearer.rise
    rise, fall, _ = flows if settled else nearer
    critical = rise - fall <= 1e-10 * rise if escape.critical is None else escape.critical
    if settled and len(escape.weights) == 1 and fall < nearer.fall / 100:
        facts = f"it rises at the rate {rise:.6g} and falls ever more slowly"
    elif settled and len(escape.weights) == 1:
        facts = "it rises at the rate {} and falls at {}".format(*told_apart(rise, fall, critical))
    elif critical or rise <= fall:
        facts = "it does not fall on average"
    else:
        facts = f"{'near a million, ' * (not settled)}it gains at least {rise - fall:.4g} per unit of time"
    return f"{name} {growing(critical)}. When it is large, {facts}"
