"""A staffing plan as one workbook that can be handed on. Text never becomes a formula."""

import math
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from xlsxwriter import Workbook

from orbitq.errors import InputError
from orbitq.planning.staffing.staffed import Plan
from orbitq.present.results.plans import assumptions, breaks_text, findings, roster_findings

_MOST_ROWS, _MOST_CHARACTERS = 1_048_575, 32_767
_SHARES = ("level", "probability", "occupancy", "error")
_GLOSSARY = (
    "agents: those who must be on the phones. scheduled: the people that this takes after shrinkage.",
    "fractional_agents, fractional_scheduled: the same before rounding up.",
    "service_level: the share of callers answered in time. speed_of_answer: the mean time on hold of "
    "the answered.",
    "Plain measures are for the long run, as if an interval lasted forever. carryover_ ones are for "
    "the day as it runs through.",
    "rostered: the fewest people on shift and not on a break. rostered_ and given_ measures are the "
    "service of the roster and of the given agents.",
    "Times are in seconds. A wait is empty where nobody is answered, or where the queue only grows.",
)


def plan_workbook(plan: Plan) -> bytes:
    """The intervals come first, since programs read the first sheet. The summary is the one that opens."""
    if len(plan.intervals) > _MOST_ROWS:
        raise InputError("the plan is too large for a workbook. Write it as .csv or .parquet.")
    buffer = BytesIO()
    with Workbook(buffer, {"in_memory": True}) as book:
        _add_table(book, "Intervals", plan.to_frame().to_dicts())
        _add_table(book, "Days", _without_blank_columns(plan.days))
        if used := [each | {"breaks": breaks_text(each) or None} for each in plan.shifts if each["count"]]:
            order = ("queue", "day", "name", "start", "end", "count", "cost", "breaks")
            _add_table(
                book, "Shifts", _without_blank_columns([{key: each[key] for key in order} for each in used])
            )
        sections = {
            f"Staffing for {plan.source}": [*findings(plan), *roster_findings(plan)],
            "Warnings": plan.warnings,
            "Assumptions": assumptions(plan),
            "The columns": _GLOSSARY,
        }
        _add_summary(book, {heading: lines for heading, lines in sections.items() if lines})
    return buffer.getvalue()


def _without_blank_columns(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    return [{key: row[key] for key in keys} for row in rows]


def _add_table(book: Any, name: str, rows: list[dict[str, Any]]) -> None:
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True, "bottom": 1})
    share, number = (book.add_format({"num_format": style}) for style in ("0.0%", "0.00"))
    sheet.freeze_panes(1, 1)
    for place, key in enumerate(rows[0]):
        values = [row[key] for row in rows]
        longest = max(len(text) for text in (key, *values) if isinstance(text, str))
        sheet.set_column(place, place, min(60, max(8, longest + 2)))
        sheet.write_string(0, place, key, bold)
        fractions = any(isinstance(value, float) and value % 1 for value in values)
        style = share if key.endswith(_SHARES) else number if fractions else None
        for line, value in enumerate(values, 1):
            if isinstance(value, str):
                sheet.write_string(line, place, value[:_MOST_CHARACTERS])
            elif value is not None and math.isfinite(value):
                sheet.write_number(line, place, value, style)


def _add_summary(book: Any, sections: dict[str, Sequence[str]]) -> None:
    sheet, line = book.add_worksheet("Summary"), 0
    bold, wrapped = book.add_format({"bold": True}), book.add_format({"text_wrap": True, "valign": "top"})
    sheet.set_column(0, 0, 120)
    sheet.activate()
    for heading, texts in sections.items():
        for text, style in ((heading, bold), *((text, wrapped) for text in texts)):
            sheet.write_string(line, 0, text[:_MOST_CHARACTERS], style)
            line += 1
        line += 1
