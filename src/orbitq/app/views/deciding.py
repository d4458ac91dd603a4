"""The views that find the edge of stability, and the best of all policies."""

from nicegui import ui

import orbitq
from orbitq.app.bench import Bench
from orbitq.app.views.studies import Study
from orbitq.app.widgets import action, card, choice, field

_NO_SECOND = "(none)"


class Stability:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        note = "The value of a parameter at which the steady state ends. A second one draws the region."
        with card("Find the edge of stability", note):
            self._lines = []
            for labels in (("Parameter", "From", "To"), ("Second parameter", "Its lowest", "Its highest")):
                with ui.element().classes("fields narrow"):
                    name = choice(labels[0], [])
                    ends = [field(label) for label in labels[1:]]
                    name.on_value_change(lambda _, name=name, ends=ends: self._suggest(name, ends))
                    self._lines.append((name, ends))
            with ui.element().classes("controls"):
                action("Find the edge", self._run)
        self._study = Study("The edge of stability")
        self._list_parameters()
        bench.on_open.append(self._list_parameters)
        bench.on_change.append(self._study.job.clear)

    def _list_parameters(self) -> None:
        names = [name for name, value in self._bench.model.parameters.items() if not isinstance(value, tuple)]
        for (name, ends), options in zip(self._lines, (names, [_NO_SECOND, *names]), strict=True):
            name.set_options(options, value=options[0] if options else None)
            self._suggest(name, ends)

    def _suggest(self, name: ui.select, ends: list[ui.input]) -> None:
        value = self._bench.model.parameters.get(name.value)
        usable = isinstance(value, int | float) and 0 < value < 1e300
        for line, factor in zip(ends, (0.25, 4), strict=True):
            line.value = f"{factor * value:.6g}" if usable else ""  # type: ignore[operator]

    def _run(self) -> None:
        model, chosen = self._bench.model, [each for each in self._lines if each[0].value != _NO_SECOND]
        over = {name.value: ":".join(end.value.strip() for end in ends) for name, ends in chosen}
        if None in over:
            self._study.job.say("Nothing to vary", "Name a number under [parameters] in the model's text.")
        elif len(over) < len(chosen):
            self._study.job.say("Something needs mending", "Choose two different parameters.")
        elif not all(end.value.strip() for _, ends in chosen for end in ends):
            self._study.job.say("Something needs mending", "Fill in both ends of each range.")
        else:
            self._study.run(f"{self._bench.opened.name}-boundary", lambda: orbitq.boundary(model, over))


class Controlling:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        note = "What to choose in every state, for a model that has [decisions], such as the example gears."
        with card("Find the best of all policies", note):
            with ui.element().classes("fields"):
                self._sense = choice("Aim", {"minimize": "Minimize", "maximize": "Maximize"}, "minimize")
                self._objective = field("Objective", "", "A measure, or a sum of measures")
                self._conditions = field("Subject to", "", "Such as mean_orbit <= 2", empty="nothing")
            with ui.element().classes("controls"):
                action("Find the policy", self._run)
        download = {"Policy (CSV)": ("-policy.csv", lambda best: best.policy.to_csv().encode())}
        self._study = Study("The best policy", download)
        self._suggest()
        bench.on_open.append(self._suggest)
        bench.on_change.append(self._study.job.clear)

    def _suggest(self) -> None:
        self._objective.value, self._conditions.value = next(reversed(self._bench.model.measures), ""), ""

    def _run(self) -> None:
        model, aim = self._bench.model, {self._sense.value: self._objective.value.strip()}
        conditions = self._conditions.value.strip() or ()
        if not self._objective.value.strip():
            self._study.job.say("Something needs mending", "Fill in the objective.")
        else:
            self._study.run(
                self._bench.opened.name, lambda: orbitq.control(model, subject_to=conditions, **aim)
            )
