"""Boxes, arrows and labels, which the template `sketch.svg` turns into a picture."""

from dataclasses import dataclass, field
from typing import Literal

Coordinates = tuple[float, float]
Tone = Literal["plain", "main", "back", "lost"]

LINE_HEIGHT = 17


def text_width(text: str) -> float:
    """A generous guess of how wide a note is, since the reader's browser chooses the font."""
    return sum(7.2 if ord(letter) < 0x2E80 else 13 for letter in text)


@dataclass
class Sketch:
    """A drawing `width` wide, whose height follows from what is put on it. y grows downward."""

    description: str
    width: float
    boxes: list[tuple[float, float, float, float, Tone]] = field(default_factory=list)
    lines: list[tuple[tuple[Coordinates, ...], Tone, bool]] = field(default_factory=list)
    labels: list[tuple[float, float, str, str, str]] = field(default_factory=list)
    top: float = 0
    bottom: float = 0

    def box(self, x: float, y: float, width: float, height: float, tone: Tone) -> None:
        """A box that starts at `x` and is centered on `y`."""
        self.boxes.append((x, y - height / 2, width, height, tone))
        self._cover(y - height / 2, y + height / 2)

    def card(self, x: float, y: float, width: float, height: float, tone: Tone, *lines: str) -> None:
        """A box with a heading and notes."""
        self.box(x, y, width, height, tone)
        first = y - LINE_HEIGHT * (len(lines) - 1) / 2
        for place, line in enumerate(lines):
            self.label(x + width / 2, first + place * LINE_HEIGHT, line, style="note" if place else "name")

    def line(self, tone: Tone, *points: Coordinates, arrow: bool = True) -> None:
        self.lines.append((points, tone, arrow))
        self._cover(*(y for _, y in points))

    def label(self, x: float, y: float, *lines: str, anchor: str = "middle", style: str = "note") -> None:
        """Lines of text, of which the first is centered on `y`."""
        for place, line in enumerate(filter(None, lines)):
            self.labels.append((x, y + place * LINE_HEIGHT, line, anchor, style))
            self._cover(y - 9, y + place * LINE_HEIGHT + 9)

    def append(self, other: "Sketch", heading: str | None = None) -> None:
        """Put another drawing below this one, and grow to hold its labels."""
        starting = [x + text_width(text) for x, _, text, anchor, _ in other.labels if anchor == "start"]
        self.width = max(self.width, other.width, *starting)
        if heading:
            y = self.bottom + (30 if self.boxes else 0)
            self.label(0, y, heading, anchor="start", style="name")
            self.line("plain", (0, y + 13), (other.width, y + 13), arrow=False)
        down = self.bottom + 10 - other.top if self.lines else 0
        self.boxes += [(x, y + down, width, height, tone) for x, y, width, height, tone in other.boxes]
        self.lines += [
            (tuple((x, y + down) for x, y in path), tone, arrow) for path, tone, arrow in other.lines
        ]
        self.labels += [(x, y + down, text, anchor, style) for x, y, text, anchor, style in other.labels]
        self._cover(other.top + down, other.bottom + down)

    def _cover(self, *heights: float) -> None:
        self.top, self.bottom = min(self.top, *heights), max(self.bottom, *heights)
