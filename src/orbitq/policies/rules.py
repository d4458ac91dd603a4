"""One decision of a policy as a tree of thresholds, and that tree as a formula and in words."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from orbitq.policies.policy import Policy, number_text

# A value, or the variable's column and its branches. A branch is (least value, rule); the first has no least.
Rule = float | tuple[int, tuple[tuple[int, Any], ...]]
Box = dict[int, tuple[float, float]]  # the least and greatest value, by column

_MOST_CLAUSES = 8
_LARGE_TREE, _MOST_STEPS, _MOST_ENTRIES = 64, 30, 200_000


def rule_of(policy: Policy, decision: int) -> Rule:
    """The tree that splits on each variable in turn, with neighbours that agree joined."""
    states, values = policy.states, policy.values[:, decision]

    def grown(start: int, end: int, column: int) -> Rule:
        some = values[start:end]
        if some.min() == some.max():
            return float(some[0])
        here = states[start:end, column]
        last = column == states.shape[1] - 1
        starts = [0, *(np.flatnonzero(np.diff(some if last else here)) + 1).tolist(), len(some)]
        branches: list[tuple[int, Rule]] = []
        for a, b in pairwise(starts):
            rule = float(some[a]) if last else grown(start + a, start + b, column + 1)
            if not branches or rule != branches[-1][1]:
                branches.append((int(here[a]) if branches else 0, rule))
        return (column, tuple(branches)) if branches[1:] else branches[0][1]

    return grown(0, len(values), 0)


def boxes(rule: Rule) -> Iterator[tuple[Box, float]]:
    """Each leaf of the tree, with its value."""
    if not isinstance(rule, tuple):
        yield {}, rule
        return
    column, branches = rule
    ends = [-math.inf, *(least for least, _ in branches[1:]), math.inf]
    for (low, high), (_, inner) in zip(pairwise(ends), branches, strict=True):
        yield from (({column: (low, high - 1), **box}, value) for box, value in boxes(inner))


def formula(rule: Rule, names: Sequence[str]) -> str:
    """The rule as an expression, in which `names` stand for the columns."""
    leaves = list(boxes(rule))
    return (len(leaves) > _LARGE_TREE and _by_tables(leaves, names)) or _by_halving(rule, names)


def _by_halving(rule: Rule, names: Sequence[str]) -> str:
    if not isinstance(rule, tuple):
        return number_text(rule)
    column, branches = rule
    if len(branches) == 1:
        return _by_halving(branches[0][1], names)
    half = len(branches) // 2
    lower, upper = (_by_halving((column, part), names) for part in (branches[:half], branches[half:]))
    return f"({upper} if {names[column]} >= {branches[half][0]} else {lower})"


def _by_tables(leaves: list[tuple[Box, float]], names: Sequence[str]) -> str | None:
    """The thresholds in the last variable, looked up by the others. That runs faster than a large tree."""
    *others, last = sorted({column for box, _ in leaves for column in box})
    ends = [[x for box, _ in leaves for x in box.get(c, ()) if math.isfinite(x)] for c in others]
    lows, highs = [int(min(each)) for each in ends], [int(max(each)) for each in ends]
    shape = [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    if not others or math.prod(shape) > _MOST_ENTRIES / _MOST_STEPS:
        return None
    lines: list[list[tuple[float, float]]] = [[] for _ in range(math.prod(shape))]
    numbers = np.arange(len(lines)).reshape(shape)
    for box, value in leaves:
        spans = [box.get(column, (-math.inf, math.inf)) for column in others]
        part = tuple(
            slice(int(max(a, low)) - low, int(min(b, high)) - low + 1)
            for (a, b), low, high in zip(spans, lows, highs, strict=True)
        )
        for line in numbers[part].ravel().tolist():
            lines[line].append((box.get(last, (-math.inf,))[0], value))
    steps = max(map(len, lines))
    if steps > _MOST_STEPS:
        return None
    index = " + ".join(
        f"(min(max({names[column]}, {lows[k]}), {highs[k]}) - {lows[k]}) * {math.prod(shape[k + 1 :])}"
        for k, column in enumerate(others)
    )

    def table(entries: list[float]) -> str:
        texts = list(map(number_text, entries))
        return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}][{index}]"

    text = table([line[0][1] for line in lines])
    for step in range(1, steps):
        # A line with fewer steps repeats its last one.
        repeated = [line[min(step, len(line) - 1)] for line in lines]
        least = min(line[step][0] for line in lines if step < len(line))
        thresholds = table([low if low > -math.inf else least for low, _ in repeated])
        text = f"({table([value for _, value in repeated])} if {names[last]} >= {thresholds} else {text})"
    return text


def condition_text(policy: Policy, box: Box) -> str:
    """A box as a condition, such as "busy == 1 and orbit >= 7"."""
    parts = []
    for column, (low, high) in box.items():
        name, listed = policy.variables[column], policy.states[:, column]
        if low == high or (high == listed.min() and len(box) > 1):
            parts.append(f"{name} == {high:.0f}")
        elif high == math.inf:
            parts.append(f"{name} >= {low:.0f}")
        else:
            parts.append(f"{low:.0f} <= " * (low > -math.inf) + f"{name} <= {high:.0f}")
    return " and ".join(parts)


def in_words(policy: Policy) -> list[str]:
    """The shape of each decision: its thresholds, or its switching curves, or that it has none."""
    lines = []
    for decision, name in enumerate(policy.decisions):
        leaves = list(boxes(rule_of(policy, decision)))
        usual = leaves[0][1]
        clauses = [
            f"{name} = {number_text(value)} while {condition_text(policy, box)}"
            for box, value in leaves
            if value != usual
        ]
        if len(clauses) <= _MOST_CLAUSES:
            lines += [*clauses, f"{name} = {number_text(usual)} {'otherwise' if clauses else 'always'}"]
        else:
            lines += _curves(policy, decision)
    return lines


def _curves(policy: Policy, decision: int) -> list[str]:
    name, values, (*others, last) = policy.decisions[decision], policy.values[:, decision], policy.variables
    steps = np.diff(values)[(policy.states[1:, :-1] == policy.states[:-1, :-1]).all(axis=1)]
    if steps.min(initial=0) < 0 < steps.max(initial=0) or not steps.any():
        return [f"{name} has no simple shape: see the table"]
    way = "rises" if steps.max() > 0 else "falls"
    if not others:
        return [f"{name} {way} with {last}, in {np.count_nonzero(steps)} steps"]
    lines = [f"{name} {way} with {last}, at a switching curve that depends on {' and '.join(others)}"]
    levels = np.unique(values if way == "rises" else -values)
    for level in levels[1:].tolist() if len(others) == 1 and len(levels) <= _MOST_CLAUSES else ():
        past = policy.states[(values if way == "rises" else -values) >= level]
        firsts = past[np.unique(past[:, 0], return_index=True)[1]]
        at, thresholds = (
            ", ".join([*map(str, column[:10]), *["..."] * (len(column) > 10)]) for column in firsts.T.tolist()
        )
        reached = f">= {number_text(level)}" if way == "rises" else f"<= {number_text(0 - level)}"
        lines.append(f"{name} {reached} from {last} = {thresholds} for {others[0]} = {at}")
    return lines
