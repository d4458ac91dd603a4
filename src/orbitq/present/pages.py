"""The pieces of HTML that the report and the workbench share. The templates escape all text."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from orbitq.model.chain import Chain
from orbitq.model.phrases import percent, rounded
from orbitq.present.canvas import drawing, figure_address, stack_panels
from orbitq.present.chain_diagram import chain_sketch, events_table, written
from orbitq.present.results.distributions import MOST_PANELS, distinct_variables, separate_figures
from orbitq.present.station_diagram import station_parts, station_sketch
from orbitq.present.tables import Table, by_reason, error_text, parameter_text, value_text
from orbitq.present.words import (
    is_share,
    measure_groups,
    measure_meanings,
    method_words,
    shortened,
    variable_meanings,
)
from orbitq.result import Document, Result
from orbitq.stations.station import Station, lay_out
from orbitq.studies.compare.result import Compared, Comparison

TEMPLATES = Path(__file__).parent / "templates"

_HEADLINES = 4
# The built-in measures in the order in which a planner asks for them.
_TELLING = (
    "goodput",
    "success_probability",
    "attempts_per_request",
    "mean_wait",
    "loss_probability",
    "blocking_probability",
    "utilization",
    "mean_orbit",
    "throughput",
)
_ERRORS = {
    "exact": "Each error covers the solver's truncation and rounding.",
    "simulation": "Each error is the half-width of a 95% confidence interval.",
}


@cache
def _environment() -> Environment:
    return Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )


def render(template: str, **values: Any) -> Markup:
    return Markup(_environment().get_template(template).render(values))


def table_html(table: Table, style: str = "") -> Markup:
    """A table with its notes, less its title."""
    return render("table.html", table=table, style=style)


def diagram_html(model: Station | Chain) -> Markup:
    """The model as a picture, and in words or as a table of events."""
    if isinstance(model, Chain):
        picture = render("sketch.svg", sketch=chain_sketch(model))
        return render("model.html", picture=picture, parts=[]) + table_html(events_table(model), "formulas")
    layout = lay_out(model)
    picture = render("sketch.svg", sketch=station_sketch(layout))
    return render("model.html", picture=picture, parts=station_parts(layout))


def parameters_html(model: Station | Chain, result: Result) -> Markup:
    rows = [
        (name, parameter_text(value), source if isinstance(source := model.parameters[name], str) else "")
        for name, value in result.parameters.items()
    ]
    columns = 3 if any(row[2] for row in rows) else 2
    header = ("Parameter", "Value", "Formula")[:columns]
    return table_html(Table("", header, [row[:columns] for row in rows], labels=3), "formulas snug")


@dataclass(frozen=True)
class _Line:
    """A measure as a page shows it."""

    name: str
    words: str
    detail: str
    value: str
    error: str
    brief: str


def _brief(value: float) -> str:
    return rounded(value, 3) if abs(value) < 1e6 else f"{value:.3g}"


def _lines(model: Station | Chain, result: Result) -> dict[str, _Line]:
    meanings, own = measure_meanings(model), model.measures
    return {
        name: _Line(
            name=name,
            words=meanings.get(name, name),
            detail=f"{name} = {shortened(written(own[name]), 200)}" if name in own else name,
            value=value_text(estimate),
            error=f"± {error_text(estimate.error)}" if estimate.error is not None else "unknown",
            brief=percent(estimate.value) if is_share(model, name) else _brief(estimate.value),
        )
        for name, estimate in result.measures.items()
    }


def _headlines(model: Station | Chain, result: Result) -> list[str]:
    """The few measures to read first: the model's last ones, then the built-in ones that say something."""
    own = [name for name in model.measures if name in result.measures][::-1]
    usual = [name for name in (*_TELLING, *result.measures) if name in result.measures and name not in own]
    ranked = [*own, *usual] if isinstance(model, Chain) else [*own[:2], *usual]
    return sorted(ranked, key=lambda name: result[name] == 0)[:_HEADLINES]


def headlines_html(model: Station | Chain, result: Result) -> Markup:
    lines = _lines(model, result)
    return render("headlines.html", lines=[lines[name] for name in _headlines(model, result)])


def totals_html(totals: dict[str, str]) -> Markup:
    """Any few numbers, by their captions, in the style of the headlines."""
    lines = [{"words": words, "brief": text} for words, text in totals.items()]
    return render("headlines.html", lines=lines)


def measures_html(model: Station | Chain, result: Result) -> Markup:
    summary = result.diagnostics.get("summary")
    errors = _ERRORS.get(result.method, "Its error is unknown until it is compared with the exact answer.")
    errors = "" if "half-width" in (summary or "") else errors
    note = f"{method_words(result.method)}{f': {summary}' if summary else ''}. {errors}"
    headings = measure_groups(model)
    groups: dict[str, list[_Line]] = {heading: [] for heading in ("", *headings.values())}
    for line in _lines(model, result).values():
        ending = next(filter(line.words.endswith, headings), "")
        groups[headings.get(ending, "")].append(replace(line, words=line.words.removesuffix(ending)))
    return render("measures.html", groups=groups, note=note)


def warnings_html(warnings: list[str]) -> Markup:
    return render("warnings.html", warnings=warnings)


def distributions_html(model: Station | Chain, result: Result) -> Markup:
    with drawing():
        figures = separate_figures(result, variable_meanings(model))
        pictures = {name: figure_address(figure) for name, figure in figures.items()}
    return render("distributions.html", pictures=pictures, more=len(distinct_variables(result)) - MOST_PANELS)


def figure_html(document: Document, description: str) -> Markup:
    """The figure that `document.plot()` gives, and the same in one column for a phone."""
    figure = document.plot()
    width, wide = round(100 * figure.get_figwidth()), figure_address(figure)
    stack_panels(figure)
    narrow = figure_address(figure)
    return render("figure.html", wide=wide, narrow=narrow, description=description, width=width)


def _deviation(entry: Compared, reference: Result, name: str) -> str:
    error = entry.relative_errors[name]
    if error < 5e-4:
        return "agrees"
    if error >= 10:
        return "far off" if name in entry.far_off else "both near 0"
    return f"{'+' if entry.result[name] > reference[name] else '−'}{percent(error)}"


def comparison_html(model: Station | Chain, comparison: Comparison) -> Markup:
    """Each method's measures beside the reference's, and why the others do not apply."""
    reference, others = comparison.reference, comparison.results[1:]
    lines = _lines(model, reference)
    rows = [
        (
            lines[name],
            rounded(estimate.value),
            [
                (rounded(entry.result[name]), _deviation(entry, reference, name), name in entry.far_off)
                if name in entry.relative_errors
                else ("–", "", False)
                for entry in others
            ],
        )
        for name, estimate in reference.measures.items()
        if any(entry.result[name] for entry in comparison.results if name in entry.result.measures)
    ]
    gaps = {
        name: [f"{entry.kolmogorov[name]:.4f}" if name in entry.kolmogorov else "–" for entry in others]
        for name in list(distinct_variables(reference))[:MOST_PANELS]
    }
    reasons = by_reason(comparison.skipped)
    return render("comparison.html", results=comparison.results, rows=rows, gaps=gaps, reasons=reasons)
