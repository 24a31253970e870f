"""A finished picture."""

import os

from dgs.io.paths import resolve
from dgs.report.documents import PICTURE, open_output, suffix_among, write_text


class Figure:
    """One picture, as SVG. A notebook shows it, and `save` writes it.

    Attributes
    ----------
    title, caption : str
        What the page prints above it.
    svg : str
        The content of the file that `save` writes.
    """

    def __init__(self, title: str, caption: str, svg_element: str) -> None:
        self.title, self.caption, self._svg_element = title, caption, svg_element

    @property
    def svg(self) -> str:
        return f"{PICTURE.signature}{self._svg_element}\n"

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the picture.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.svg``.
        force : bool
            Replace an earlier picture from dgs.
        """
        target = resolve(path)
        suffix_among(target, ".svg")
        with open_output(target, PICTURE, force) as output:
            write_text(output, self.svg)

    def _repr_svg_(self) -> str:
        return self._svg_element

    def __repr__(self) -> str:
        return f"<dgs figure: {self.title}>"
