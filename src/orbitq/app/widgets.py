"""The controls that the views share."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from nicegui import events, ui

from orbitq.app.guard import MOST_UPLOAD
from orbitq.app.jobs import Job
from orbitq.app.long_text import MOST_AT_ONCE
from orbitq.methods import METHODS
from orbitq.present import pages
from orbitq.present.canvas import FORMATS, figure_bytes
from orbitq.present.tables import Table, tables_of
from orbitq.result import Document
from orbitq.sheets.writing import table_bytes

METHOD_LABELS = {name: name.replace("-", " ").capitalize() for name in ("exact", "simulation", *METHODS)}

_MOST_ROWS = 400

Writer = Callable[[Any], bytes]
Entries = Mapping[str, tuple[str, Writer]]


def card(heading: str = "", note: str = "") -> ui.element:
    with ui.element("section").classes("card") as section:
        if heading:
            ui.html(heading, tag="h2", sanitize=False)
        if note:
            ui.label(note).classes("note")
    return section


def piece() -> ui.html:
    """A place for HTML from `present.pages`, whose templates have escaped all text."""
    return ui.html(sanitize=False)


def tables_html(document: Document, job: Job, style: str = "") -> str:
    """A result's tables, less their advice on flags that the page has no field for."""
    return "".join(_table_html(table, job, style) for table in tables_of(document))


def _table_html(table: Table, job: Job, style: str) -> str:
    notes = [job.reworded(line) for line in table.below]
    rows = table.rows[:_MOST_ROWS]
    if len(rows) < len(table.rows):
        notes.append(
            f"These are the first {len(rows):,} of {len(table.rows):,} rows. Download the table for all."
        )
    return pages.table_html(replace(table, rows=rows, below=notes), style)


def field(label: str, value: str = "", hint: str = "", empty: str | None = None) -> ui.input:
    """A line of text. `empty` says what leaving it empty means."""
    line = ui.input(label, value=value, placeholder=empty).props(
        f"outlined dense stack-label spellcheck=false maxlength={MOST_AT_ONCE}"
    )
    if hint:
        line.props["hint"] = hint
        line.props("hide-bottom-space")
    return line


def choice(label: str, options: Mapping[Any, str] | list[str], value: Any = None) -> ui.select:
    listed = options if isinstance(options, list) else dict(options)
    return ui.select(listed, label=label, value=value).props("outlined dense options-dense behavior=menu")


def action(label: str, on_click: Callable[[], Any], main: bool = True) -> ui.button:
    return ui.button(label, on_click=on_click).props(f"no-caps {'unelevated' if main else 'outline'}")


def uploader(prompt: str, job: Job, receive: Callable[[str, bytes], None]) -> None:
    """A place to drop or choose a file. `receive` gets its name, which is only ever shown, and its bytes."""

    async def arrived(event: events.UploadEventArguments) -> None:
        upload.reset()
        receive(event.file.name, await event.file.read())

    def refused() -> None:
        upload.reset()
        job.say("The file was not taken", f"Give one file, of at most {MOST_UPLOAD // 10**6} MB.")

    upload = ui.upload(auto_upload=True, max_file_size=MOST_UPLOAD, on_upload=arrived, on_rejected=refused)
    upload.on("failed", refused, args=[]).props("flat").classes("drop")
    upload.add_slot(
        "header",
        f"""<q-btn flat no-caps icon="upload_file" label="{prompt}" :loading="props.isUploading"
             @click="props.pickFiles"><q-uploader-add-trigger /></q-btn>""",
    )


def _table(kind: str, document: Any) -> bytes:
    return table_bytes(document.to_frame(), kind)


def _figure(kind: str, document: Document) -> bytes:
    return figure_bytes(document.plot(), kind)


_USUAL: Entries = {
    "Table (Excel)": (".xlsx", partial(_table, "xlsx")),
    "Table (CSV)": (".csv", partial(_table, "csv")),
    **{f"Figure ({kind.upper()})": (f".{kind}", partial(_figure, kind)) for kind in FORMATS},
    "Everything (JSON)": (".json", lambda document: f"{document.to_json()}\n".encode()),
}


class Downloads:
    """A heading with a menu of the files that can be made of the result on show.

    `extra` gives further entries, each with the end of its file's name and what writes it.
    """

    def __init__(
        self, heading: str, extra: Entries | None = None, labels: Mapping[str, str] | None = None
    ) -> None:
        self._stem = ""
        self.document: Document | None = None
        with ui.element().classes("titled"):
            ui.html(heading, tag="h2", sanitize=False)
            with ui.button("Download", icon="download").props("outline no-caps"), ui.menu():
                for label, (ending, write) in {**(extra or {}), **_USUAL}.items():
                    ui.menu_item(label, partial(self._start, ending, write))
        self._job = Job(labels)

    def offer(self, stem: str, document: Document) -> None:
        self._stem, self.document = stem, document

    def _start(self, ending: str, write: Writer) -> None:
        self._job.start(sending(self._job, f"{self._stem}{ending}", partial(write, self.document)))


def sending(job: Job, name: str, write: Callable[[], bytes]) -> Callable[[], Awaitable[None]]:
    """The steps that make a file and hand it to the browser."""

    async def steps() -> None:
        ui.download.content(await job.call(write), name, "application/octet-stream")
        job.reveal()

    return steps
