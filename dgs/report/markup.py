"""SVG and HTML as element trees. The serialiser escapes all text, so a user's id can never become markup."""

import base64
import os
from typing import Any
from xml.etree.ElementTree import Element, tostring

from dgs.io.paths import resolve
from dgs.report.documents import MARKS, claim, deliver, suffix_among

INK, MUTED, FAINT, BLUE, ORANGE = "#1c2733", "#5b6773", "#e3e7eb", "#1257a8", "#c2571a"
FONT = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"


class Figure:
    """One picture. A notebook shows it, and `save` writes it."""

    def __init__(self, title: str, caption: str, width: int, height: int, parts: list[Element]) -> None:
        self.title, self.caption = title, caption
        paper = tag("rect", width=width, height=height, fill="#fff")
        self._root = tag("svg", paper, *parts, xmlns="http://www.w3.org/2000/svg", width=width, height=height)
        self._root.attrib |= {"viewBox": f"0 0 {width} {height}", "font-family": FONT, "font-size": "13"}
        self._root.attrib |= {"role": "img", "aria-label": title}

    @property
    def svg(self) -> str:
        return MARKS["a picture"] + tostring(self._root, "unicode") + "\n"

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write an .svg file."""
        target = resolve(path)
        suffix_among(target, ".svg")
        with claim(target, "a picture", force) as output:
            deliver(output, self.svg)

    def _repr_svg_(self) -> str:
        return tostring(self._root, "unicode")

    def __repr__(self) -> str:
        return f"<dgs figure: {self.title}>"


def tag(name: str, /, *children: Element | str, **attributes: Any) -> Element:
    """`stroke_width` stands for stroke-width, and `class_` for class. Floats are places, and keep one decimal."""
    element = Element(name)
    for key, value in attributes.items():
        element.set(key.rstrip("_").replace("_", "-"), f"{value:.1f}" if isinstance(value, float) else str(value))
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + _visible(child)
        else:
            element.text = (element.text or "") + _visible(child)
    return element


def label(text: str, x: float, y: float, anchor: str = "start", fill: str = MUTED, **attributes: Any) -> Element:
    return tag("text", text, x=x, y=y, text_anchor=anchor, fill=fill, **attributes)


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def figures(value: float, digits: int = 3) -> str:
    """Significant digits, without an exponent where a reader would not expect one."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def clipped(value: object, most: int = 60) -> str:
    return str(value) if len(str(value)) <= most else f"{str(value)[: most - 1]}…"


def _visible(text: str) -> str:
    """XML has no way to hold a control character."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() or char in "\n\xa0" else ascii(char)[1:-1] for char in text)
