"""The best policy in words, as a table and as a picture."""

from dataclasses import replace

import numpy as np

from orbitq.policies.policy import Policy, number_text
from orbitq.policies.rules import boxes, condition_text, rule_of
from orbitq.present.canvas import COLORS, Axes, Figure, new_figure
from orbitq.present.tables import Table, result_table, value_text
from orbitq.studies.control.result import Control

_MOST_ROWS, _MOST_PANELS, _MOST_CELLS = 24, 6, 400


def control_tables(best: Control) -> list[Table]:
    """The verdict with the measures, and each decision by state."""
    measures, search = result_table(best), best.diagnostics["control"]
    extreme = "least" if best.sense == "minimize" else "greatest"
    basis = "proven" if search["bound"] == "proven" else "estimated from rising cut-offs"
    verdict = [
        f"The best policy, under which {best.objective} is {extreme}, {value_text(best.value)}:",
        *(f"  {line}" for line in best.words),
        f"No policy does better than {best.bound:.10g} ({basis}).",
    ]
    for each in best.constraints:
        priced = f"with equality. Easing it gains {each['multiplier']:.6g} for each unit"
        how = priced if each["multiplier"] else f"by {each['margin']:.3g}"
        verdict.append(f"{each['condition']} holds {how}.")
    decisions = [_decision_table(best.policy, k) for k in range(len(best.policy.decisions))]
    return [replace(measures, above=[*measures.above, *verdict]), *decisions]


def _decision_table(policy: Policy, decision: int) -> Table:
    leaves = list(boxes(rule_of(policy, decision)))
    rows = [[condition_text(policy, box) or "all", number_text(value)] for box, value in leaves[:_MOST_ROWS]]
    more = f"The first {_MOST_ROWS} of {len(leaves):,} rows. The policy file has every state."
    name = policy.decisions[decision]
    return Table(f"The policy for {name}", ["states", name], rows, below=[more] * (len(leaves) > _MOST_ROWS))


def control_figure(best: Control) -> Figure:
    """Each decision along the one variable that it reads, or as a map over the two longest."""
    policy = best.policy
    others = np.unique(policy.states[:, :-2], axis=0) if len(policy.variables) > 2 else np.zeros((1, 0), int)
    wanted = [(k, fixed) for fixed in others for k in range(len(policy.decisions))]
    more = f" (the first {_MOST_PANELS} of {len(wanted)} panels)" * (len(wanted) > _MOST_PANELS)
    figure, panels = new_figure(best.title + more, min(len(wanted), _MOST_PANELS))
    for axes, (decision, fixed) in zip(panels, wanted, strict=False):
        if len(policy.variables) == 1:
            _steps(axes, policy, decision)
        else:
            _map(axes, policy, decision, (policy.states[:, :-2] == fixed).all(axis=1))
            axes.set_title(", ".join(f"{n} = {x}" for n, x in zip(policy.variables, fixed, strict=False)))
    return figure


def _last_shown(policy: Policy, decision: int, column: int) -> int:
    """Some way past the last value of a variable at which the decision changes."""
    listed = policy.states[:, column]
    lows = [box[column][0] for box, _ in boxes(rule_of(policy, decision)) if column in box]
    return int(min(listed.max(), listed.min() + 1.5 * (max([listed.min(), *lows]) - listed.min()) + 4))


def _whole_ticks(axes: Axes, which: str) -> None:
    axes.locator_params(axis=which, integer=True, min_n_ticks=1)  # type: ignore[arg-type]


def _steps(axes: Axes, policy: Policy, decision: int) -> None:
    shown = policy.states[:, 0] <= _last_shown(policy, decision, 0)
    x, y = policy.states[shown, 0], policy.values[shown, decision]
    axes.step(x, y, where="mid", color=COLORS[0], marker="o" if len(x) <= 60 else "", markersize=4)
    axes.set(xlabel=policy.variables[0], ylabel=policy.decisions[decision])
    if len(levels := np.unique(y)) <= 10:
        axes.set_yticks(levels)
    _whole_ticks(axes, "x")


def _map(axes: Axes, policy: Policy, decision: int, rows: np.ndarray) -> None:
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    last = len(policy.variables) - 1
    for column in (last - 1, last):
        rows = rows & (policy.states[:, column] <= _last_shown(policy, decision, column))
    levels, ranks = np.unique(policy.values[:, decision], return_inverse=True)
    colors = colormaps["viridis"](np.linspace(0.9, 0.15, len(levels)))
    if rows.any():
        points = policy.states[rows, -2:]
        low, size = points.min(axis=0), np.ptp(points, axis=0) + 1
        cells = np.minimum(size, _MOST_CELLS)
        image = np.zeros((*cells, 4))
        image[tuple(((points - low) * cells // size).T)] = colors[ranks[rows]]
        extent = (low[1] - 0.5, low[1] + size[1] - 0.5, low[0] - 0.5, low[0] + size[0] - 0.5)
        axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    axes.set(xlabel=policy.variables[-1], ylabel=policy.variables[-2])
    axes.grid(False)
    _whole_ticks(axes, "both")
    named = np.unique(np.linspace(0, len(levels) - 1, 8).round().astype(int))
    handles = [Patch(color=colors[k], label=f"{levels[k]:.6g}") for k in named]
    axes.legend(handles=handles, title=policy.decisions[decision], loc="upper left", bbox_to_anchor=(1, 1))
