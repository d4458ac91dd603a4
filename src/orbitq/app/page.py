"""The workbench's one page: its tabs, and which of them follows the model."""

from collections.abc import Callable
from pathlib import Path

from nicegui import ui

from orbitq.app.bench import Bench, bundled, read
from orbitq.app.sidebar import Sidebar
from orbitq.app.views.backtesting import Backtesting
from orbitq.app.views.deciding import Controlling, Stability
from orbitq.app.views.editing import Editor, StationForm
from orbitq.app.views.results import Results
from orbitq.app.views.staffing import Staffing
from orbitq.app.views.stressing import Stressing
from orbitq.app.views.studies import Comparing, OverTime, Sweeping
from orbitq.present.pages import TEMPLATES

_FIRST_EXAMPLE = "call_center"
_STYLES = (TEMPLATES / "pieces.css", Path(__file__).parent / "workbench.css")
_ABOUT_THE_MODEL = ("Results", "Compare", "Sweep", "Over time", "Stress", "Stability", "Policy", "Edit text")
_ON_THEIR_OWN = ("Build", "Fit a log", "Staffing")


def build_page() -> None:
    ui.colors(primary="#0072b2", negative="#b3261e")
    for path in _STYLES:
        ui.add_css(path.read_text("utf-8"))
    with ui.element().classes("pieces workbench"):
        _Page()


class _Page:
    def __init__(self) -> None:
        bench = Bench(read(_FIRST_EXAMPLE, bundled(f"{_FIRST_EXAMPLE}.toml")))
        names = (*_ABOUT_THE_MODEL, *_ON_THEIR_OWN)
        with ui.element("header"):
            ui.label("orbitq").classes("brand")
            with ui.tabs().props("no-caps align=left") as self._tabs:
                for name in names:
                    ui.tab(name)
        with ui.element().classes("columns"):
            with ui.element("aside") as self._sidebar:
                Sidebar(bench)
            with ui.element("main"):
                self._views = {
                    name: ui.element().classes("view").props(f'data-view="{name}"') for name in names
                }
        self._bench = bench
        self._refresh: dict[str, Callable[[], None]] = {}
        self._behind = set(names)
        self._tabs.value = names[0]
        bench.on_change.append(self._changed)
        self._tabs.on_value_change(self._show)
        bench.open(bench.opened)

    def _build(self, name: str) -> None:
        def show_results() -> None:
            self._tabs.value = "Results"

        bench = self._bench
        views: dict[str, Callable[[], object]] = {
            "Results": lambda: Results(bench),
            "Compare": lambda: Comparing(bench),
            "Sweep": lambda: Sweeping(bench),
            "Over time": lambda: OverTime(bench),
            "Stress": lambda: Stressing(bench),
            "Stability": lambda: Stability(bench),
            "Policy": lambda: Controlling(bench),
            "Edit text": lambda: Editor(bench, show_results),
            "Build": lambda: StationForm(bench, show_results),
            "Fit a log": lambda: Backtesting(bench, show_results),
            "Staffing": Staffing,
        }
        with self._views[name]:
            self._refresh[name] = getattr(views[name](), "refresh", lambda: None)

    def _changed(self) -> None:
        self._behind.update(_ABOUT_THE_MODEL)
        self._show()

    def _show(self) -> None:
        """Only the view in sight follows the model. The others are built, or catch up, when opened."""
        chosen = self._tabs.value
        for name, view in self._views.items():
            view.visible = name == chosen
        self._sidebar.visible = chosen in _ABOUT_THE_MODEL
        if chosen in self._behind:
            self._behind.remove(chosen)
            if chosen not in self._refresh:
                self._build(chosen)
            self._refresh[chosen]()
