"""Negative customers, each of which removes one in service, and disasters, which remove everyone."""

from typing import ClassVar, Literal

from pydantic import Field

from orbitq.model.phrases import the_rate
from orbitq.model.sections import Number, Section
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY
from orbitq.stations.layout import Part
from orbitq.stations.questions import FormField, FormGroup
from orbitq.stations.transitions import ALL, LOST, Branches, Transition, positive


class Negative(Section):
    """A Poisson stream of signals that remove customers.

    Examples:
        >>> orbitq.Negative(rate=0.1).removes
        'one'
    """

    rate: Number = Field(description="Signals per unit of time.")
    removes: Literal["one", "all"] = Field("one", description="One in service, or all in station and orbit.")

    _form: ClassVar = (
        FormGroup(
            "station", [FormField("rate", "removal_rate", "Removal rate", "", "none", "Services cut short")]
        ),
    )


class NegativePart(Part, section=Negative):
    build: Builder
    stated: Negative
    conserves_work = keeps_order = True

    def work_out(self) -> None:
        self.rate = self.frame.number(f"{self.key}.rate", self.stated.rate)
        self.clears = self.stated.removes == "all"

    def sentences(self) -> list[tuple[str, list[str]]]:
        whom = "everyone" if self.clears else "one in service"
        return [("Service", [f"Negative customers remove {whom} at {the_rate(self.rate)}."])]

    def transitions(self) -> Branches:
        build, node, rate = self.build, self.node, self.build.formula(self.rate)
        if self.clears:
            t = Transition("disaster", rate, key=f"{self.key}.removes")
            for place in [each for each in build.places if each.node == node and each.klass is not None]:
                t, group = t.take(place, "disasters", ALL)
                t = t.end(group, LOST)
            yield t
        else:
            signal = Transition("remove", positive(build.count(BUSY, node).term)).scaled(rate)
            for t, group in build.take_any(signal, BUSY, node, "removals"):
                yield from build.release([t.end(group, LOST)], node)
