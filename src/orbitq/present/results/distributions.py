"""The distribution of each state variable, as bars or as an outline.

A panel shows the values that hold all but a thousandth of the probability at either end, and any separate
mode beyond them. Its scale turns logarithmic where a linear one would hide such a mode, or much of the mass.
"""

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.phrases import rounded
from orbitq.present.canvas import COLORS, MUTED, Axes, Figure, log_scale, new_figure
from orbitq.present.words import method_words, variable_words
from orbitq.result import Result
from orbitq.stations.frame import BUSY, COUNT_WORDS, QUEUE

MOST_PANELS = 12
_MOST_BARS = 60
_MOST_STEPS = 500
_ALL_SHOWN = 16  # a variable with no more values than this is drawn whole
_TAIL = 1e-3
_FAINT = 0.02  # a bar below this share of the tallest is hard to see
_RISE = 100  # a mode is separate if it stands this many times above the valley before it
_LEAST_MODE = 1e-12


def distinct_variables(result: Result) -> dict[str, list[str]]:
    """The variables worth a panel, each with the later ones that have the same law."""
    laws = {name: np.trim_zeros(law, "b") for name, law in result.distributions.items() if law.any()}
    groups: dict[str, list[str]] = {}

    def alike(one: str, other: str) -> bool:
        return (
            result.minimums.get(one, 0) == result.minimums.get(other, 0)
            and len(laws[one]) == len(laws[other])
            and np.allclose(laws[one], laws[other], rtol=1e-9, atol=0)
        )

    for name in [name for name, law in laws.items() if np.count_nonzero(law) > 1] or laws:
        first = next((other for other in groups if alike(name, other)), None)
        if first is None:
            groups[name] = []
        else:
            groups[first].append(name)
    if len(groups) > MOST_PANELS:
        # Of each class and station, those who wait are shown first, so that the panels reach all of them.
        later = "_busy", "_in_station", "_in_system"
        return dict(sorted(groups.items(), key=lambda pair: pair[0].endswith(later)))
    return groups


def distributions_figure(result: Result) -> Figure:
    """A panel for each variable that varies."""
    groups = distinct_variables(result)
    names = list(groups)[:MOST_PANELS]
    # A result does not hold its model. Where it has a station's counts, they are taken as such.
    meanings = COUNT_WORDS if {BUSY, QUEUE} <= result.distributions.keys() else {}
    figure, panels = new_figure(result.title, max(1, len(names)), columns=2 if len(names) in (2, 4) else 3)
    for axes, name in zip(panels, names, strict=False):
        _draw(axes, result, name, variable_words(meanings, name, groups[name]))
    if not names:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "This result holds no distributions.", ha="center", color=MUTED)
    notes = [method_words(result.method)] * (result.method != "exact")
    notes += [f"The first {len(names)} of {len(groups)} variables"] * (len(groups) > len(names))
    if notes:
        figure.supxlabel(". ".join(notes), fontsize=8, color=MUTED)
    return figure


def separate_figures(result: Result, meanings: dict[str, str]) -> dict[str, Figure]:
    """The same panels as figures of their own, for a page to arrange to its width."""
    figures = {}
    for name, twins in list(distinct_variables(result).items())[:MOST_PANELS]:
        figures[name], [axes] = new_figure("")
        figures[name].set_size_inches(3.3, 2.3)
        _draw(axes, result, name, variable_words(meanings, name, twins))
    return figures


def _reach(tail: Floats) -> tuple[int, float]:
    """The place at which the last separate mode of a tail fades out, and its height; (0, inf) if none."""
    valley = np.minimum.accumulate(np.where(tail > 0, tail, np.inf))
    risen = np.flatnonzero((tail > _RISE * valley) & (tail > _LEAST_MODE))
    if not len(risen):
        return 0, np.inf
    height = float(tail[risen].max())
    return int(np.flatnonzero(tail >= _TAIL * height)[-1]), height


def window(law: Floats, noisy: bool = False) -> tuple[int, int, float | None]:
    """The first and the last index of a law to show, and the lower end of a log scale if it needs one.

    The far tails of a `noisy` (simulated) law are not searched for modes.
    """
    summed, peak = np.cumsum(law), float(law.max())
    low, high = np.searchsorted(summed, summed[-1] * np.array([_TAIL, 1 - _TAIL])).tolist()
    hidden = law[law < _FAINT * peak].sum() > 0.1 * summed[-1]
    bulk = law[low : high + 1]
    top = int(bulk.argmax())
    faintest = min(_reach(bulk[top:])[1], _reach(bulk[top::-1])[1]) if not noisy else np.inf
    if not noisy:
        (below, left), (above, right) = _reach(law[low::-1]), _reach(law[high:])
        low, high, faintest = low - below, high + above, min(faintest, left, right)
    foot = None
    if hidden or faintest < _FAINT * peak:
        least = float(np.sort(bulk[bulk > 0])[::-1][_enough(bulk)])
        foot = min(least, faintest / 100) / 3
        above_foot = np.flatnonzero(law >= foot)
        low, high = min(low, int(above_foot[0])), max(high, int(above_foot[-1]))
    if len(law) <= _ALL_SHOWN:
        return 0, len(law) - 1, foot
    margin = max(2, (high - low) // 30)
    return (0 if low <= (high - low) / 4 else max(0, low - margin)), min(len(law) - 1, high + margin), foot


def _enough(law: Floats) -> int:
    """The rank of the least likely value among those that together hold nearly all of the probability."""
    summed = np.cumsum(np.sort(law[law > 0])[::-1])
    return int(np.searchsorted(summed, (1 - _TAIL) * summed[-1]))


def _draw(axes: Axes, result: Result, name: str, label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    law, least = result.distributions[name], result.minimums.get(name, 0)
    low, high, foot = window(law, noisy=result.method == "simulation")
    shown, first = law[low : high + 1], low + least
    if len(shown) <= _MOST_BARS:
        edges = (first + np.arange(len(shown))[:, None] + [-0.4, 0.4]).ravel()
        heights = np.column_stack([shown, np.zeros(len(shown))]).ravel()[:-1]
    else:
        # Each step is as tall as the likeliest value under it, so that no spike is averaged away.
        starts = np.arange(0, len(shown), -(-len(shown) // _MOST_STEPS))
        edges, heights = first - 0.5 + np.append(starts, len(shown)), np.maximum.reduceat(shown, starts)
    base = foot or 0.0
    steps = np.maximum(np.append(heights, heights[-1]), base)
    axes.fill_between(edges, steps, base, step="post", color=COLORS[0], linewidth=0)
    if len(shown) > _MOST_STEPS // 2:
        axes.step(edges, steps, where="post", color=COLORS[0], linewidth=0.8)
    mean = least + float(np.arange(len(law)) @ law / law.sum())
    mean = round(mean, 9) if least else mean
    pad = max(0.02 * len(shown), 0.3, (4 - len(shown)) / 2)
    axes.set_xlim(edges[0] - pad, edges[-1] + pad)
    axes.axvline(mean, color=COLORS[1], linestyle="--", linewidth=1.2, label=f"mean {rounded(mean)}")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, borderpad=0.1, fontsize=8.5)
    if foot:
        log_scale(axes)
        axes.set_ylim(foot, 2 * heights.max())
    else:
        axes.set_ylim(0, 1.06 * heights.max())
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter("{x:g}")
    digits = len(f"{max(abs(first), abs(high + least)):,}")
    ticks = MaxNLocator(min(8, 42 // (digits + 1)), integer=True, min_n_ticks=1, steps=[1, 2, 2.5, 5, 10])
    if len(shown) < 4 and digits < 8:
        axes.set_xticks(range(first, first + len(shown)))
    else:
        axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter("{x:z,.0f}")
    axes.grid(False, axis="x")
    axes.set_xlabel(label)
    axes.set_ylabel("probability (log scale)" if foot else "probability")
