"""How Matplotlib is called: one style, whatever the user's settings, and SVG that is the same on every run.

Lengths are in points, and a point is shown as one CSS pixel.
"""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Literal
from xml.dom import minidom

import matplotlib.figure
import matplotlib.style

from dgs.report.figure import Figure
from dgs.report.text import printable

WIDTH = 900
PIXELS_PER_POINT = 1.5  # in the layers that are rasterised
INK, MUTED, FAINT, BLUE, ORANGE = "#1c2733", "#5b6773", "#e3e7eb", "#1257a8", "#c2571a"
PICKS = "picks"  # the gid of the markers that get tooltips

_STYLE = {
    "agg.path.chunksize": 20_000,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],  # Matplotlib ships the first, and measures text in it
    "font.size": 12,
    "grid.color": FAINT,
    "legend.frameon": False,
    "path.simplify": False,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "dgs",  # ids are random otherwise
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}
_STYLE_LOCK = threading.RLock()  # Matplotlib has one set of settings for all threads


@contextlib.contextmanager
def new_figure(height: float, layout: Literal["constrained"] | None = None) -> Iterator[matplotlib.figure.Figure]:
    """Draw and `render` inside this block. The user's settings are back after it."""
    with _STYLE_LOCK, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the viewer's job
        yield matplotlib.figure.Figure((WIDTH / 72, height / 72), dpi=72, layout=layout)


def render(figure: matplotlib.figure.Figure, title: str, notes: Sequence[str], tooltips: Sequence[str] = ()) -> Figure:
    """`tooltips` has a text for each marker of the artist whose gid is `PICKS`."""
    stream = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", dpi=72 * PIXELS_PER_POINT, metadata=no_metadata)
    document = minidom.parseString(stream.getvalue())
    for group in document.getElementsByTagName("g"):
        if tooltips and group.getAttribute("id") == PICKS:
            for marker, tooltip in zip(group.getElementsByTagName("use"), tooltips, strict=True):
                marker.setAttribute("class", "pick")
                marker.appendChild(document.createElement("title")).appendChild(
                    document.createTextNode(printable(tooltip))
                )
        if group.hasAttribute("id"):  # "axes_1" and its like would repeat on a page of several pictures
            group.removeAttribute("id")
    (root,) = document.getElementsByTagName("svg")
    for side in ("width", "height"):
        root.setAttribute(side, root.getAttribute(side).removesuffix("pt"))
    root.setAttribute("role", "img")
    root.setAttribute("aria-label", printable(title))
    if tooltips:  # a pick's number must not hide its tooltip
        for text in root.getElementsByTagName("text"):
            text.setAttribute("pointer-events", "none")
    return Figure(title, " ".join(notes), re.sub(r">\n +<", ">\n<", root.toxml()))
