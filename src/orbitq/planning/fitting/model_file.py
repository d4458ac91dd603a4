"""The commented model file of a fit."""

import json
import re

from orbitq.planning.fitting.details import FitDetails
from orbitq.result import Estimate

_MEANINGS = {
    "arrival_rate": "first attempts per second",
    "mean_service": "seconds",
    "mean_patience": "seconds; the waits of those served count as censored",
    "redial_probability": "of one who was not served, net of calling again anyway",
    "mean_redial_delay": "seconds",
}


def model_text(name: str, estimates: dict[str, Estimate], parts: FitDetails, notes: list[str]) -> str:
    """The file. Every number that a user might change is a parameter."""
    title = json.dumps(_one_line(f"Fitted to {name}"), ensure_ascii=False)
    lines = [
        "# Written by `orbitq fit`. Times are in seconds, and ± is a 95% half-width.",
        *(f"# Note: {_one_line(note)}" for note in notes),
        "format = 1",
        f"title = {title}",
        "",
        "[parameters]",
        f"servers = {parts.servers}  # given",
    ]
    for key, meaning in _MEANINGS.items():
        if key == "mean_service" and parts.mean_service is not None:
            lines.append(f"mean_service = {parts.mean_service!r}  # seconds; given")
        elif key in estimates and ("redial" not in key or "mean_redial_delay" in estimates):
            lines.append(f"{key} = {estimates[key].value:.6g}  # ± {estimates[key].error:.2g} {meaning}")
    lines += ["", "[[arrivals]]", *_arrivals(parts), "", "[servers]", 'count = "servers"', *_service(parts)]
    if parts.places != 0:
        lines += ["", "[queue]", *[f"capacity = {parts.places}  # given"] * (parts.places is not None)]
        patient = "# The log shows no abandonment, so here everyone waits until served."
        lines.append(
            'patience = { law = "exponential", mean = "mean_patience" }'
            if "mean_patience" in estimates
            else patient
        )
    if "mean_redial_delay" in estimates:
        ways = ["after_abandon"] * ("mean_patience" in estimates and parts.places != 0)
        ways += ["after_block", "after_retry"] * (parts.places is not None)
        lines += ["", "[orbit]", 'retrial_rate = "1 / mean_redial_delay"']
        lines += [f'{way} = "redial_probability"' for way in ways]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def _arrivals(parts: FitDetails) -> list[str]:
    bursts = parts.bursts
    if len(bursts.multiples) == 1:
        return ["# A Poisson stream: no bursts beyond chance.", 'rate = "arrival_rate"']
    rows = [[float(f"{rate:.6g}") for rate in row] for row in bursts.generator]
    for place, row in enumerate(rows):
        row[place] = -sum(row[:place] + row[place + 1 :])
    stays = ", ".join(f"{stay.value:.3g} ± {stay.error:.2g}" for stay in bursts.stays)
    rates = ", ".join(f'"{multiple.value:.6g} * arrival_rate"' for multiple in bursts.multiples)
    return [
        f"# Markov-modulated ({bursts.verdict}). The phases last {stays} seconds on average.",
        '# For a smaller model without bursts, put rate = "arrival_rate" in place of these two keys.',
        f"rates = [{rates}]",
        "generator = [",
        *(f"    [{', '.join(f'{rate:.14g}' for rate in row)}]," for row in rows),
        "]",
    ]


def _service(parts: FitDetails) -> list[str]:
    service = parts.service
    if service is None or service.law_scv == 1:
        reason = "An assumption: the log has no service times." if service is None else "The SCV is near 1."
        return [f"# {reason}", 'service = { law = "exponential", mean = "mean_service" }']
    remark = (
        f"# The log's SCV (variance over squared mean) is {service.scv.value:.4g} ± {service.scv.error:.2g}."
    )
    if service.law_scv < 1:
        return [
            remark,
            f'service = {{ law = "moments", mean = "mean_service", scv = {service.law_scv:.6g} }}',
        ]
    rare = float(f"{service.law.chances[1]:.8g}")
    rates = ", ".join(f'"{rate:.8g} / mean_service"' for rate in service.law.rates)
    chances = f"[{1 - rare:.15g}, {rare:.8g}]"
    return [remark, f'service = {{ law = "hyperexponential", probabilities = {chances}, rates = [{rates}] }}']
