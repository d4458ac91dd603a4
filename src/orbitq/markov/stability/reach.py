"""Making sure that the cut-offs leave out no region that attracts the chain, such as a second mode.

A distribution that dies out below a cut-off says nothing of what lies beyond a valley. A Lyapunov function
that falls from the cut-offs on does: the chain cannot linger out there. Where the function falls only from
further out, the cut-offs go there if that is cheap. Otherwise the drift is followed from far starts, which is
a search and no proof, and the answer says so.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from orbitq.errors import LimitError
from orbitq.limits import current_limits, too_large
from orbitq.markov.stability.certificates import Stable
from orbitq.markov.stability.verdict import Outlook
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.statespace.survey import affordable
from orbitq.model.process import Process

_UNDECIDED = "cannot decide whether there is a steady state: no proof was found either way, and"
_CLOSE_ENOUGH = 1.2  # the ratio to which the place where the function begins to fall is narrowed down


class Reach:
    """Says how far the cut-offs of a process must reach, given what its certificate and its drift show."""

    def __init__(self, process: Process, outlook: Outlook) -> None:
        self._process, self._outlook = process, outlook

    def first_cutoffs(self) -> dict[int, int]:
        """The cut-offs for a first solve.

        Without a certificate they lie past wherever the drift leads. If it leads away for good, the model is
        refused.
        """
        outlook = self._outlook
        if outlook.certificate is not None or not outlook.survey.growing:
            return dict(outlook.cutoffs)
        if (drifts := outlook.profile) is not None:
            axis, regular = self._process.axes[drifts.axis], outlook.survey.growing[drifts.axis].regular
            barred = (drifts.frozen.barriers >= outlook.survey.space.cutoffs[drifts.axis]).any()
            if regular and axis.high == math.inf and not barred and (drifts.decays[-1:] < 0).any():
                raise LimitError(
                    f"{_UNDECIDED} {axis.name} drifts upward at {drifts.levels[-1]:.3g}. If it cannot get "
                    "that high, give it a `max`."
                )
        return self._past_attractors(outlook.cutoffs)

    def needed(self, space: Space) -> tuple[dict[int, int], list[str]]:
        """The cut-offs that are needed once the distribution has died out within `space`, and warnings.

        They are higher than the space's own if a second mode may lie beyond. The warnings say what is not
        proven.
        """
        cutoffs, certificate = dict(space.cutoffs), self._outlook.certificate
        names = " and ".join(self._process.axes[axis].name for axis in space.cut_axes)
        check = f"To check, give {names} a `max` far higher, and see whether the answer changes."
        if certificate is not None:
            if certificate.holds_from(cutoffs):
                return cutoffs, []
            far = _least_far(certificate, cutoffs)
            # With three long variables or more, each state costs far more to solve.
            cheap = affordable() / (1 if len(space.cut_axes) < 3 else 10)
            if self._size(space, far) <= max(cheap, 2 * len(space.states)):
                return far, []
            if (raised := self._past_attractors(cutoffs)) != cutoffs:
                return raised, []
        if not self._outlook.stable:
            return cutoffs, [
                f"Stability is assumed, not proven: the law of {names} dies out within the cut-offs, and no "
                f"drift was found that leads beyond them. {check}"
            ]
        return cutoffs, [
            f"No second mode of {names} that matters was found beyond the cut-offs, but it is not proven "
            "that there is none. To check, allow more states with --limit states=N."
        ]

    def attractor_beyond(self, tops: Mapping[int, int]) -> str | None:
        """Where the chain would linger or drift upward, if that is past these values of its variables."""
        process, outlook = self._process, self._outlook
        if (drifts := outlook.profile) is not None:
            barriers = drifts.frozen.barriers[drifts.frozen.barriers >= tops[drifts.axis]]
            levels = drifts.levels[(drifts.decays < 0) & (drifts.levels > tops[drifts.axis])]
            levels = levels[levels < barriers.min(initial=2**62)]
            return f"{process.axes[drifts.axis].name} = {levels.max():,}" if len(levels) else None
        cutoffs = {axis: max(top, tops[axis]) for axis, top in outlook.survey.space.cutoffs.items()}
        if outlook.certificate is not None and outlook.certificate.holds_from(cutoffs):
            return None
        beyond = [state for state in self._attractors if any(state[a] > top for a, top in cutoffs.items())]
        return process.describe(beyond[0]) if beyond else None

    def _size(self, space: Space, cutoffs: Mapping[int, int]) -> float:
        """About how many states these cut-offs hold."""
        lows = {axis: self._process.axes[axis].low - 1 for axis in space.cut_axes}
        return len(space.states) * math.prod(
            (cutoffs[a] - low) / (space.cutoffs[a] - low) for a, low in lows.items()
        )

    @cached_property
    def _attractors(self) -> np.ndarray:
        survey = self._outlook.survey
        if len(survey.growing) < 2:  # the profile has followed the drift already
            return survey.space.states[:0]
        from orbitq.markov.stability.attractors import lingering_states

        return lingering_states(self._process, survey)

    def _past_attractors(self, cutoffs: Mapping[int, int]) -> dict[int, int]:
        process, states = self._process, self._attractors
        raised = {axis: int(states[:, axis].max(initial=top)) for axis, top in cutoffs.items()}
        size = self._size(self._outlook.survey.space, raised)
        if raised != cutoffs and size > current_limits().states:
            heights = [states[:, axis] - process.axes[axis].low for axis in cutoffs]
            state = process.describe(states[np.max(heights, axis=0).argmax()])
            facts = f"started far out, the chain does not come back, and gets to {state}"
            if not self._outlook.stable:
                raise LimitError(f"{_UNDECIDED}, {facts}. To watch it, run `orbitq simulate` with --start.")
            raise too_large(
                "states", f"there may be a second mode: {facts}. That takes about {size:.2g} states"
            )
        return raised


def _least_far(certificate: Stable, cutoffs: dict[int, int]) -> dict[int, int]:
    """About the lowest cut-offs, from these up, from which the function falls."""
    axes = certificate.cells.process.axes
    lows = {axis: axes[axis].low - 1 for axis in cutoffs}
    far = {axis: max(top, certificate.far[axis]) for axis, top in cutoffs.items()}
    # The variables are lowered together, so that none is left high for the sake of another, and then each
    # alone.
    for group in [list(cutoffs), *([axis] for axis in cutoffs if len(cutoffs) > 1)]:
        failing = 1 / _CLOSE_ENOUGH**2
        holding = max((far[a] - lows[a]) / (cutoffs[a] - lows[a]) for a in group)
        while holding > max(1, _CLOSE_ENOUGH * failing):
            scale = max(1, math.sqrt(failing * holding))
            trial = far | {a: min(far[a], lows[a] + math.ceil(scale * (cutoffs[a] - lows[a]))) for a in group}
            if certificate.holds_from(trial):
                far, holding = trial, scale
            else:
                failing = scale
    return {axis: int(min(top, max(cutoffs[axis], axes[axis].high))) for axis, top in far.items()}
