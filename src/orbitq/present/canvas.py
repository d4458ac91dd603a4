"""The look that all figures share, and writing them to files. No figure touches pyplot's global state."""

import math
import re
import textwrap
import threading
import warnings
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from io import BytesIO
from typing import TYPE_CHECKING, Any

from orbitq.files import PathLike, ending_of, write_file
from orbitq.views import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
else:
    Axes = Axis = Figure = Any  # for annotations alone, so that a table loads no Matplotlib

# Okabe and Ito's palette, which stays distinct under the common kinds of color blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 2)))
MUTED = "#555555"
FORMATS = ("png", "svg", "pdf")

_PHONE_WIDTH = 3.9  # inches
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' dollar signs stay dollar signs
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "figure.constrained_layout.hspace": 0.06,
    "figure.constrained_layout.wspace": 0.05,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.06,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "image.cmap": "viridis",
    "pdf.fonttype": 42,
    "svg.hashsalt": "orbitq",
}
# Fonts for the scripts that Matplotlib's own lacks. Those that are installed are used.
_FALLBACKS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
    "Arial Unicode MS",
    "Droid Sans Fallback",
)
_LOCK = threading.RLock()  # Matplotlib's settings are global to the process


@cache
def _fonts() -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    return ["sans-serif", *(name for name in _FALLBACKS if name in installed)]


@contextmanager
def drawing() -> Iterator[None]:
    """The style, in force while a figure is built or rendered."""
    import matplotlib
    from cycler import cycler

    style = {**_STYLE, "axes.prop_cycle": cycler(color=COLORS), "font.family": _fonts()}
    with _LOCK, matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def new_figure(title: str, panels: int = 1, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure with `panels` axes in rows of `columns`. Call it inside `drawing()`."""
    from matplotlib.figure import Figure

    columns = min(columns, panels)
    rows = -(-panels // columns)
    size = (6.4, 3.8) if panels == 1 else (max(6.4, 3.9 * columns), 2.7 * rows + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    # A notebook draws only the figures that pyplot made, unless they can draw themselves.
    vars(figure)["_repr_png_"] = partial(figure_bytes, figure, "png", 110)
    if title:
        # Matplotlib's own wrapping reads dollar signs as math, and SVG cannot hold control characters.
        text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", title[:1000])
        figure.suptitle(textwrap.fill(text, int(11 * size[0]), max_lines=3, placeholder="..."))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]


def log_scale(axes: Axes, which: str = "y") -> None:
    """A logarithmic axis. Matplotlib's own labels for one are math text, which the style turns off."""
    from matplotlib.ticker import FuncFormatter, LogLocator

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis

    axis.set_major_locator(LogLocator(numticks=8))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(FuncFormatter(partial(_minor_label, axis)))


def _minor_label(axis: Axis, value: float, _: object) -> str:
    low, high = sorted(axis.get_view_interval())
    return f"{value:g}" if high < 30 * low and f"{value:e}"[0] in "25" else ""


def figure_bytes(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as a file of one of the `FORMATS`, the same on every run."""
    metadata: Any = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}[kind]
    buffer = BytesIO()
    with drawing():
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def figure_address(figure: Figure) -> str:
    """The figure as a data address for a page, which has its own heading and sets text in its own fonts."""
    import matplotlib

    if figure.get_suptitle():
        figure.suptitle("").set_visible(False)
    with drawing(), matplotlib.rc_context({"svg.fonttype": "none"}):
        return f"data:image/svg+xml;base64,{b64encode(figure_bytes(figure, 'svg', 150)).decode()}"


def stack_panels(figure: Figure) -> None:
    """Lay a figure out anew for a phone: its panels in one column, and its legends in two."""
    from matplotlib.ticker import FixedLocator

    panels = [axes for axes in figure.axes if axes.get_subplotspec()]  # a color bar follows its panel
    grid = figure.add_gridspec(len(panels), 1)
    height = min(figure.get_figheight(), 2.5) * len(panels)
    with drawing():
        for place, axes in enumerate(panels):
            axes.set_subplotspec(grid[place])
            if isinstance(ticks := axes.xaxis.get_major_locator(), FixedLocator):
                ticks.set_params(nbins=5)
        beside = [each for axes in panels if (each := axes.get_legend()) and _stands_beside(each)]
        for legend in (*figure.legends, *beside):
            entries: Any = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
            options: Any = {"ncols": 2, "title": legend.get_title().get_text(), "fontsize": 8.5}
            height += 0.2 * math.ceil(len(entries[1]) / 2)
            if legend in beside:
                legend.axes.legend(*entries, loc="lower center", bbox_to_anchor=(0.5, 1.1), **options)
            else:
                legend.remove()
                figure.legend(*entries, loc="outside lower center", **options)
    figure.set_size_inches(_PHONE_WIDTH, height)


def _stands_beside(legend: Any) -> bool:
    """Whether a panel's legend hangs from its right edge."""
    return legend.get_bbox_to_anchor().x0 >= legend.axes.bbox.x1 - 1


def plot(document: object, path: PathLike | None) -> Figure:
    """A result's figure in the shared style, which is also written to `path` if that is given."""
    with drawing():
        figure = show(document, "figure")
    if path is not None:
        write_file(path, figure_bytes(figure, ending_of(path, FORMATS, "figure")))
    return figure
