"""What `stress` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from orbitq.result import plain
from orbitq.simulation.answer import Course

if TYPE_CHECKING:
    import polars


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stress(Course):
    """A result that also has curves over time.

    Attributes:
        transient: The `times` from the start of the shock, and the `measures` and `errors` at each.
        shock: The `parameters` that it sets, how long it lasts (`for`), the time of the verdict (`until`),
            and the condition for being `stuck`, or None.
        found: With `find`, the `name`, the `value` with its `error`, the `risk`, and on which side it is
            `safe`. The measures are then those at that value.
        shown: The curves that the table and the figure show.
    """

    shock: dict[str, Any]
    found: dict[str, Any] | None
    shown: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            **plain({"shock": self.shock} | ({"found": self.found} if self.found else {})),
        }

    def to_frame(self) -> "polars.DataFrame":
        """The curves, with a row for each time. Each is followed by its error."""
        import polars as pl

        curves, columns = self.transient, dict[str, Any]()
        for name, values in curves.measures.items():
            columns |= {name: values, f"{name} error": curves.errors[name]}
        return pl.DataFrame({"time " if "time" in columns else "time": curves.times, **columns})
