"""A box for text of any length. NiceGUI drops a message from the page if it is over 1 MB."""

import base64
from typing import Any, Self

from nicegui import events, ui

import orbitq

MOST_AT_ONCE = 100_000  # characters, which stay under 1 MB however they are encoded

_PIECE = 600_000  # bytes, which grow by a third in Base64
_PATIENCE = 60.0  # seconds for one piece


class LongText(ui.textarea):
    """A short text is sent with each edit. A long one stays in the page until `content` fetches it."""

    _is_in_page = False

    def on(self, type: str, handler: Any = None, *arguments: Any, **options: Any) -> Self:
        """Put the check of length in front of the listener through which NiceGUI keeps `value` up to date."""
        if type != f"update:{self.VALUE_PROP}":
            return super().on(type, handler, *arguments, **options)

        def edited(event: events.GenericEventArguments) -> None:
            self._is_in_page = event.args is False
            if not self._is_in_page:
                handler(event)

        send = f"(text) => emit(text.length <= {MOST_AT_ONCE} && text)"
        return super().on(type, edited, *arguments, **options, js_handler=send)

    def holds(self, text: str) -> bool:
        """Whether the box is known to hold just this."""
        return not self._is_in_page and self.value == text

    def replace(self, text: str) -> None:
        """Put `text` in the box, whatever has been typed."""
        self._is_in_page, self.value = False, text
        self.run_method("updateValue")

    async def content(self) -> bytes:
        """What the box holds, as UTF-8."""
        if not self._is_in_page:
            return str(self.value).encode(errors="replace")
        box, ask = f"getElement({self.id})", self.client.run_javascript
        try:
            size = await ask(
                f"({box}.bytes = new TextEncoder().encode({box}.inputValue)).length", timeout=_PATIENCE
            )
            pieces = []
            for start in range(0, size, _PIECE):
                piece = f"{box}.bytes.subarray({start}, {start + _PIECE})"
                code = f"btoa(Array.from({piece}, (byte) => String.fromCharCode(byte)).join(''))"
                pieces.append(base64.b64decode(await ask(code, timeout=_PATIENCE)))
        except TimeoutError:
            raise orbitq.LimitError("the page did not send its text in time. Open it as a file.") from None
        return b"".join(pieces)
