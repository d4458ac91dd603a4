"""The commented model file of a fit.

Every number that a user might change is a parameter. The means of a law's branches, and those of classes, are
multiples of the main estimates, so that `--set mean_service=...` moves them all.
"""

import json
import re

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.fitting.classes import CallClass
from orbitq.planning.fitting.details import FitDetails
from orbitq.planning.fitting.lengths import Service
from orbitq.planning.fitting.patience import Patience
from orbitq.result import Estimate

_MEANINGS = {
    "arrival_rate": "first attempts per second",
    "mean_service": "seconds",
    "mean_wrap_up": "seconds for which an agent then stays away, breaks included",
    "mean_patience": "seconds waited for each hang-up, the waits of those served included",
    "redial_probability": "of one who was not served, net of calling again anyway",
    "mean_redial_delay": "seconds",
}
WRAP_UP = "wrap_up"  # by this name of an absence, `staff` knows that the service leaves the wrap-up out
_SHORTEST = 1.0  # seconds; a shorter time away cannot be told from the rounding of a log


def model_text(name: str, estimates: dict[str, Estimate], parts: FitDetails, notes: list[str]) -> str:
    """The file. The simple model has one class, exponential patience and redials, and no absences."""
    title = json.dumps(_one_line(f"Fitted to {name}"), ensure_ascii=False)
    away = "mean_wrap_up" in estimates and estimates["mean_wrap_up"].value >= _SHORTEST
    pause = "pause" if parts.holds_wrap_up else WRAP_UP
    absences, lengths = _absences(estimates, pause) if away and not parts.simple else ([], [])
    classes = [] if parts.simple else parts.behavior.classes
    lines = [
        "# Written by `orbitq fit`. Times are in seconds, and ± is a 95% half-width.",
        *(f"# Note: {_one_line(note)}" for note in notes),
        *(f"# {sentence}" for sentence in model_advice(parts)),
        "format = 1",
        f"title = {title}",
        "",
        "[parameters]",
        *_parameters(estimates, parts, away),
        *lengths,
        *(_classes(classes, estimates, parts) if classes else ["", "[[arrivals]]", *_arrivals(parts)]),
        "",
        "[servers]",
        'count = "servers"',
        *_servers(estimates, parts, away),
        *absences,
        *_queue(estimates, parts),
        *_orbit(estimates, parts),
    ]
    return "\n".join(lines) + "\n"


def model_advice(parts: FitDetails) -> list[str]:
    """What to know of the model's kind, if there are two."""
    if not parts.has_simpler:
        return []
    if parts.simple:
        return ["The model is simple: one class, exponential patience and redials, and wrap-up as service."]
    reason = (
        f"refuses its {' and its '.join(parts.beyond_solve)}"
        if parts.beyond_solve
        else "may find it too large"
    )
    return [f"`simulate` takes the model, and `solve` {reason}. For a smaller one, give --simple."]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def _with_error(estimate: Estimate) -> str:
    return f"{estimate.value:.4g} ± {float(f'{estimate.error:.2g}'):g}"


def _parameters(estimates: dict[str, Estimate], parts: FitDetails, away: bool) -> list[str]:
    if parts.servers is None:
        agents = estimates["mean_agents"]
        lines = [f"servers = {max(1, round(agents.value))}  # {_with_error(agents)} agents were on duty"]
    else:
        lines = [f"servers = {parts.servers}  # given"]
    unused = {"mean_wrap_up": not away, "redial_probability": "mean_redial_delay" not in estimates}
    for key, meaning in _MEANINGS.items():
        if key == "mean_service" and parts.mean_service is not None:
            lines.append(f"mean_service = {parts.mean_service!r}  # seconds; given")
        elif key in estimates and not unused.get(key):
            lines.append(f"{key} = {estimates[key].value:.6g}  # ± {estimates[key].error:.2g} {meaning}")
    return lines


def _arrivals(parts: FitDetails) -> list[str]:
    bursts = parts.bursts
    if len(bursts.multiples) == 1:
        return ["# A Poisson stream: no bursts beyond chance.", 'rate = "arrival_rate"']
    rates = ", ".join(f'"{multiple.value:.6g} * arrival_rate"' for multiple in bursts.multiples)
    return [
        _about_bursts(parts),
        '# For a smaller model without bursts, put rate = "arrival_rate" in place of these two keys.',
        f"rates = [{rates}]",
        *_generator(parts),
    ]


def _about_bursts(parts: FitDetails) -> str:
    stays = ", ".join(f"{stay.value:.3g} ± {stay.error:.2g}" for stay in parts.bursts.stays)
    return f"# Markov-modulated ({parts.bursts.verdict}). The phases last {stays} seconds on average."


def _generator(parts: FitDetails) -> list[str]:
    rows = [[float(f"{rate:.6g}") for rate in row] for row in parts.bursts.generator]
    for place, row in enumerate(rows):
        row[place] = -sum(row[:place] + row[place + 1 :])
    return ["generator = [", *(f"    [{', '.join(f'{rate:.14g}' for rate in row)}]," for row in rows), "]"]


def _classes(classes: list[CallClass], estimates: dict[str, Estimate], parts: FitDetails) -> list[str]:
    """A stream for each, after the parameters of their bursts."""
    lines = _bursts_of_classes(np.array([each.share.value for each in classes]), parts)
    for each in classes:
        rate = f"{each.share.value:.6g} * arrival_rate"
        rates = ", ".join(f'"{rate} * multiples[{phase}]"' for phase in range(len(parts.bursts.multiples)))
        lines += [
            "",
            f"[[arrivals]]  # {_one_line(each.label)}: {each.calls:,} calls",
            f'name = "{each.name}"',
            *(
                [f"rates = [{rates}]", 'generator = "generator"']
                if parts.bursts.stays
                else [f'rate = "{rate}"']
            ),
            f"priority = {each.priority}",
        ]
        if each.service:
            factor = each.service.mean.value / estimates["mean_service"].value
            law = _service(each.service, f"{factor:.6g} * mean_service")
            lines.append(f"service = {law}  # mean {_with_error(each.service.mean)}")
        if each.patience and parts.places != 0:
            lines.append(f"queue.patience = {_patience(each.patience, estimates)}")
    return lines


def _bursts_of_classes(shares: Floats, parts: FitDetails) -> list[str]:
    """Streams have their bursts independently, which evens out their sum. So each gets stronger ones.

    With departures from the mean that are 1 / √Σ share² times as large, the count of all calls in any length
    of time has the fitted variance. No rate can fall below 0, though.
    """
    bursts = parts.bursts
    if not bursts.stays:
        return []
    fitted, overlap = np.array([each.value for each in bursts.multiples]), float(shares @ shares)
    # The fitted generator is reversible, so its long-run law follows from the rates to and from one phase.
    chances = np.append(1, bursts.generator[0, 1:] / bursts.generator[1:, 0])
    chances /= chances.sum()
    multiples = np.maximum(1 + (fitted - 1) / overlap**0.5, 0)
    multiples /= chances @ multiples
    kept = overlap * (chances @ (multiples - 1) ** 2) / (chances @ (fitted - 1) ** 2)
    return [
        _about_bursts(parts),
        f"# Each class has bursts of its own, which together have {kept:.0%} of the fitted variance.",
        f"multiples = [{', '.join(f'{each:.6g}' for each in multiples)}]",
        *_generator(parts),
    ]


def _mixture(chances: list[float], means: list[float], unit: str) -> str:
    """A hyperexponential law whose two means are multiples of `unit`."""
    rare = float(f"{chances[1]:.8g}")
    rates = ", ".join(f'"{1 / mean:.8g} / {unit if unit.isidentifier() else f"({unit})"}"' for mean in means)
    return f'{{ law = "hyperexponential", probabilities = [{1 - rare:.15g}, {rare:.8g}], rates = [{rates}] }}'


def _service(service: Service | None, mean: str) -> str:
    if service is None or service.law_scv == 1:
        return f'{{ law = "exponential", mean = "{mean}" }}'
    if service.law_scv < 1:
        return f'{{ law = "moments", mean = "{mean}", scv = {service.law_scv:.6g} }}'
    return _mixture(service.law.chances.tolist(), (1 / service.law.rates).tolist(), mean)


def _servers(estimates: dict[str, Estimate], parts: FitDetails, away: bool) -> list[str]:
    service, mean = parts.behavior.service, "mean_service"
    if service is None or service.law_scv == 1:
        remarks = [
            "An assumption: the log has no service times." if service is None else "The SCV is near 1."
        ]
    else:
        remarks = [f"The log's SCV (variance over squared mean) is {_with_error(service.scv)}."]
    if away and parts.simple:
        mean = "mean_service + mean_wrap_up"
        remarks.append("The time away after a call counts as service here, so `mean_busy` includes it.")
    return [*(f"# {remark}" for remark in remarks), f"service = {_service(service, mean)}"]


def _absences(estimates: dict[str, Estimate], pause: str) -> tuple[list[str], list[str]]:
    """The tables, and their further parameters. `pause` names the absence that follows every call."""

    def table(name: str, chance: str, mean: str) -> list[str]:
        law = f'length = {{ law = "exponential", mean = "{mean}" }}'
        return ["", "[[absences]]", f'name = "{name}"', f"after_service = {chance}", law]

    def multiple(key: str) -> str:
        factor = estimates[key].value / estimates["mean_wrap_up"].value
        return f'{key} = "{factor:.6g} * mean_wrap_up"  # {_with_error(estimates[key])} seconds'

    if "mean_break" not in estimates:
        return table(pause, "1", "mean_wrap_up"), []
    chance = estimates["break_probability"]
    tables = table("breaks", '"break_probability"', "mean_break")
    parameters = [
        f"break_probability = {chance.value:.6g}  # ± {chance.error:.2g} after a call",
        multiple("mean_break"),
    ]
    if estimates["mean_short_wrap_up"].value >= _SHORTEST:
        tables += table(pause, "1  # of those who take no break", "mean_short_wrap_up")
        parameters.append(multiple("mean_short_wrap_up"))
    return tables, parameters


def _patience(patience: Patience, estimates: dict[str, Estimate]) -> str:
    multiples = (patience.law.means / estimates["mean_patience"].value).tolist()
    if patience.law.long:
        return _mixture(patience.law.chances.tolist(), multiples, "mean_patience")
    return f'{{ law = "exponential", mean = "{multiples[0]:.6g} * mean_patience" }}'


def _queue(estimates: dict[str, Estimate], parts: FitDetails) -> list[str]:
    if parts.places == 0:
        return []
    lines = ["", "[queue]", *[f"capacity = {parts.places}  # given"] * (parts.places is not None)]
    patience = parts.behavior.patience
    if patience is None:
        return [*lines, "# The log shows no abandonment, so here everyone waits until served."]
    if parts.simple or not patience.law.long:
        return [*lines, 'patience = { law = "exponential", mean = "mean_patience" }']
    return [
        *lines,
        "# Some callers are hasty, and the rest patient.",
        f"patience = {_patience(patience, estimates)}",
    ]


def _orbit(estimates: dict[str, Estimate], parts: FitDetails) -> list[str]:
    if parts.delay is None:
        return []
    ways = ["after_abandon"] * ("mean_patience" in estimates and parts.places != 0)
    ways += ["after_block", "after_retry"] * (parts.places is not None)
    delay = ['retrial_rate = "1 / mean_redial_delay"']
    if parts.delay.long and not parts.simple:
        multiples = (parts.delay.means / parts.delay.mean.value).tolist()
        law = _mixture(parts.delay.chances.tolist(), multiples, "mean_redial_delay")
        delay = ["# Some redials are quick, and the rest late.", f"delay = {law}"]
    return ["", "[orbit]", *delay, *(f'{way} = "redial_probability"' for way in ways)]
