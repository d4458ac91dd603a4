"""A station or a network of them, as a model states it, and its layout."""

from collections.abc import Iterator
from typing import Annotated, Any, cast

import numpy as np
from pydantic import Discriminator, Field, Tag

from orbitq.errors import InputError, located
from orbitq.model.base import Model
from orbitq.model.chain import Event, Variable
from orbitq.model.expressions.syntax import check_name
from orbitq.model.sections import Constant, Route, Section, Text
from orbitq.stations.frame import ORBIT, QUEUE, Frame
from orbitq.stations.layout import Layout, Part
from orbitq.stations.measures import plan_measures
from orbitq.stations.parts.absences import Absence
from orbitq.stations.parts.arrivals import Arrivals
from orbitq.stations.parts.client import ClientPart
from orbitq.stations.parts.client_keys import Client
from orbitq.stations.parts.negative import Negative
from orbitq.stations.parts.orbit import Orbit
from orbitq.stations.parts.queue import Queue
from orbitq.stations.parts.servers import Servers
from orbitq.stations.parts.variables import VariablesPart

_OwnOrShared = Annotated[
    Annotated[Orbit, Tag("table")] | Annotated[Text, Tag("name")],
    Discriminator(lambda value: "name" if isinstance(value, str) else "table"),
]


class Node(Section):
    """One station of a network, stated as `[stations.NAME]`.

    Examples:
        >>> orbitq.Node(servers=orbitq.Servers(service=orbitq.Exponential(rate=2)), next={"back": 0.5}).next
        {'back': 0.5}
    """

    servers: Servers = Field(description="A `servers` table with the law of `service`.")
    queue: Queue | None = Field(None, description="Its waiting room.")
    orbit: _OwnOrShared | None = Field(
        None, description="Its orbit, or the name of the station whose orbit it uses."
    )
    negative: Negative | None = Field(None, description="Signals that remove its customers.")
    absences: tuple[Absence, ...] = Field((), description="The reasons for which its servers go away.")
    next: Route = Field(None, description="Where one who is done goes on to: a name, or chances by name.")


class Station(Model):
    """A queueing station built from parts, or a network of `stations`. A part that is left out is absent.

    Examples:
        >>> model = orbitq.Station(
        ...     arrivals=[orbitq.Arrivals(rate=0.5)],
        ...     servers=orbitq.Servers(service=orbitq.Exponential(rate=1)),
        ...     orbit=orbitq.Orbit(retrial_rate=1),
        ... )
        >>> round(orbitq.solve(model)["mean_orbit"], 9)
        1.0
    """

    state: dict[str, Variable] = Field({}, description="The model's own variables, as in a chain.")
    define: dict[str, Constant] = Field({}, description="Named expressions of the state.")
    arrivals: tuple[Arrivals, ...] = Field(description="One [[arrivals]] table for each stream.")
    servers: Servers | None = Field(None, description="A [servers] table with the law of `service`.")
    queue: Queue | None = Field(None, description="A waiting room.")
    orbit: Orbit | None = Field(None, description="Where customers stay between attempts.")
    client: Client | None = Field(None, description="In place of an orbit, programs that time out and retry.")
    negative: Negative | None = Field(None, description="Signals that remove customers.")
    absences: tuple[Absence, ...] = Field((), description="The reasons for which servers go away.")
    stations: dict[str, Node] = Field(
        {}, description="A network's stations, in place of servers and the rest."
    )
    event: tuple[Event, ...] = Field((), description="Events that change the model's own variables.")

    def _check(self) -> None:
        plan_measures(lay_out(self))


def _parts_of(holder: Section, frame: Frame, node: int) -> Iterator[Part]:
    """The parts that the tables of one station state. Its servers come first."""
    for name in type(holder).model_fields:
        stated, key = getattr(holder, name), frame.nodes[node].key + name
        if name == ORBIT and stated is None and any(each.own(ORBIT) for each in frame.classes):
            yield Part.of_section[Orbit](frame, node, key, None)
        listed = (
            [(f"{key}[{k}]", each) for k, each in enumerate(stated, 1)]
            if type(stated) is tuple
            else [(key, stated)]
        )
        for key, each in listed:
            if type(each) in Part.of_section and not isinstance(each, Arrivals | Client):
                yield Part.of_section[type(each)](frame, node, key, each)
    if _has_clients(model := cast(Station, frame.model)):
        yield ClientPart(frame, node, "client", model.client)


def _has_clients(model: Station) -> bool:
    return model.client is not None or any(each.client is not None for each in model.arrivals)


def _frame(model: Station, holders: list[Any]) -> Frame:
    if not model.arrivals:
        raise InputError("arrivals: a station needs a stream. Add [[arrivals]] with a `rate`.")
    if not model.stations and model.servers is None:
        raise InputError("servers: this key is missing. Add it: A [servers] table with the law of `service`.")
    for name in Node.model_fields if model.stations else ():
        if getattr(model, name, None):
            raise InputError(f"{name}: in a network, this belongs to a station. Move it to [stations.NAME].")
    for name in model.stations:
        with located(f"stations.{name}"):
            check_name(f"{name}_queue")
    frame = Frame(model, [*model.stations] or [None])
    for site, holder in zip(frame.nodes, holders, strict=True):
        site.tables = {name for name in (QUEUE, ORBIT) if getattr(holder, name) is not None}
        site.tables |= {ORBIT for each in model.arrivals if each.orbit is not None}
        if _has_clients(model):
            if ORBIT in site.tables:
                raise InputError(
                    "client: stands in place of the orbit, as it says when a request is tried again. Remove "
                    "`client`, or every `orbit`."
                )
            site.tables.add(ORBIT)
        if isinstance(holder.orbit, str):
            site.orbit = frame.node_named(f"{site.key}orbit", holder.orbit)
            owner = holders[site.orbit].orbit
            if isinstance(owner, str) or not (owner or any(each.orbit for each in model.arrivals)):
                raise InputError(f"{site.key}orbit: '{holder.orbit}' has no orbit of its own. Give it one.")
    return frame


@np.errstate(all="ignore")  # what overflows is refused by the checks
def lay_out(model: Station) -> Layout:
    """Work out and check the numbers of every part, for the model's present parameters."""
    with located(model._source):
        holders: list[Any] = [*model.stations.values()] or [model]
        frame = _frame(model, holders)
        stream = Part.of_section[Arrivals]
        streams = [stream(frame, 0, f"arrivals[{k}]", each) for k, each in enumerate(model.arrivals, 1)]
        parts = [
            part for node, holder in enumerate(holders) for part in _parts_of(holder, frame, node)
        ] + streams
        if model.state or model.define or model.event or model.decisions:
            parts.append(VariablesPart(frame, 0, "state", model))
        frame.name_counts()
        for part in parts:
            part.name_variables()
        for site, holder in zip(frame.nodes, model.stations.values(), strict=False):
            site.next, site.leaving = frame.route(f"{site.key}next", holder.next or {})
        for part in parts:
            part.work_out()
        return Layout(frame, tuple(parts))
