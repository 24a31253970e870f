"""The two maps: the picks on the graph, and the error that they leave. Small graphs are shapes, large ones pixels."""

from xml.etree.ElementTree import Element

import numpy as np

from dgs.report import raster
from dgs.report.markup import BLUE, MUTED, Figure, clipped, counted, data_url, figures, label, tag
from dgs.report.places import Places

_WIDTH, _TALLEST, _MARGIN, _FOOT = 900, 680, 22, 44
_MOST_SHAPES = 12_000  # nodes and edges
_MOST_MARKS, _MOST_NUMBERS = 2000, 99
_SHARPNESS = 1.5  # pixels for each unit of the drawing
_LEVELS = 24
_HEAT = np.array([(176, 222, 208), (243, 205, 98), (234, 122, 59), (184, 38, 76), (72, 18, 92)])  # ever darker
_GREY = np.array([(255, 255, 255), (176, 186, 197), (98, 112, 128)])
_KINDS = {
    "geographic": "Longitude and latitude, with north up.",
    "plane": "Plane coordinates, at one scale on both axes.",
    "hops": "Not a geographic map: a spectral layout sets nodes near each other where few edges part them.",
    "basis": "Not a geographic map: nodes are set along two of the first basis vectors.",
}


class Canvas:
    """The places, fitted to the drawing at their own aspect."""

    def __init__(self, places: Places) -> None:
        self.places, self.known = places, ~np.isnan(places.xy[:, 0])
        low, high = np.nanmin(places.xy, axis=0), np.nanmax(places.xy, axis=0)
        units = ((high - low) / (_WIDTH - 2 * _MARGIN, _TALLEST - 2 * _MARGIN)).max()
        self.scale = 1 / units if units > 0 else 1.0
        self.height = max(120, round((high - low)[1] * self.scale) + 2 * _MARGIN)
        self.xy = (places.xy - (low + high) / 2) * (self.scale, -self.scale) + (_WIDTH / 2, self.height / 2)
        self.edges = places.edges[self.known[places.edges].all(axis=1)]
        self.as_shapes = len(self.xy) + len(self.edges) <= _MOST_SHAPES
        self.dot = float(np.clip(260 / np.sqrt(len(self.xy)), 4.5, 17))

    def picks_map(self, rows: np.ndarray, ids: list[object]) -> Figure:
        if self.as_shapes:
            graph = [self._lines("#b9c2cb"), _dots(self.xy[self.known], 0.5 * self.dot, "#8995a1")]
        else:
            graph = [self._grey_image()]
        notes, left, middle = [_KINDS[self.places.kind]], _MARGIN + 7, self.height + 18
        if len(rows) > _MOST_NUMBERS:
            graph += self._rings(rows, ids, _ring_size(rows))
            graph += [_ring(left, middle, 4.5), self._note("pick", left + 11)]
        elif len(rows):
            key = tag("circle", cx=left, cy=middle, r=7, fill=BLUE)
            graph += [*self._numbers(rows, ids), key, self._note("pick, with its rank", left + 13)]
        if len(rows) > _MOST_MARKS:
            notes.append(f"The first {_MOST_MARKS:,} picks are marked.")
        if not self.places.all_edges:
            notes.append(f"A sample of {len(self.places.edges):,} edges is drawn.")
        if missing := int((~self.known).sum()):
            hidden = f", with {counted(int((~self.known[rows]).sum()), 'pick')} among them" if len(rows) else ""
            notes.append(f"Left out for want of coordinates: {counted(missing, 'node')}{hidden}.")
        return self._figure("Where to measure" if len(rows) else "The graph", notes, graph)

    def heat_map(self, rows: np.ndarray, ids: list[object], std: np.ndarray, units: str) -> Figure:
        others = np.delete(std, rows) if len(rows) < len(std) else std
        low, high = np.percentile(others, (1, 99))
        high = max(high, low * 1.01, 1e-300)  # rounding errors get no colours of their own
        levels = np.clip((std[self.known] - low) / (high - low), 0, 1) * (_LEVELS - 1)
        palette = _palette(_HEAT)
        if self.as_shapes:
            shown, levels = self.xy[self.known], np.rint(levels)
            heat = [_dots(shown[levels == level], self.dot, _hex(palette[int(level)])) for level in np.unique(levels)]
            heat.insert(0, self._lines("#d3d9df"))
        else:
            heat = [self._heat_image(levels, palette)]
        marks = self._rings(rows, ids, max(_ring_size(rows), 0.55 * self.dot))
        top, left = self.height + 5, _MARGIN + 4
        key = [tag("rect", x=left + 9 * i, y=top, width=10, height=11, fill=_hex(c)) for i, c in enumerate(palette)]
        key += [
            label(f"≤ {figures(low)}", left, top + 27),
            label(f"≥ {figures(high)}", left + 9 * _LEVELS, top + 27, "end"),
            label(f"expected error, {units}", left + 9 * _LEVELS + 12, top + 10),
            _ring(left + 9 * _LEVELS + 17, top + 23, 4.5),
            label("pick", left + 9 * _LEVELS + 27, top + 27),
        ]
        notes = [
            "The standard deviation of the estimate at each node once the picks are read: darker is less certain.",
            f"At the nodes that are not picked it runs from {figures(others.min())} to {figures(others.max())}."
            if len(rows) < len(std)
            else "Every node is picked.",
        ]
        return self._figure("Where the estimate is least certain", notes, [*heat, *marks, *key])

    def _figure(self, title: str, notes: list[str], parts: list[Element]) -> Figure:
        return Figure(title, " ".join(notes), _WIDTH, self.height + _FOOT, [*parts, *self._scale_bar()])

    def _note(self, text: str, x: float, anchor: str = "start") -> Element:
        return label(text, x, self.height + 22, anchor)

    def _scale_bar(self) -> list[Element]:
        if self.places.kind != "geographic":
            return []
        power = 10 ** np.floor(np.log10(140 / self.scale))
        km = max(step * power for step in (1, 2, 5) if step == 1 or step * power * self.scale <= 140)
        left = _WIDTH - _MARGIN - km * self.scale
        bar = tag("path", d=f"M{left:.1f} {self.height + 15}v6H{_WIDTH - _MARGIN}v-6", fill="none", stroke=MUTED)
        return [bar, self._note(f"{figures(km)} km" if km >= 1 else f"{figures(1000 * km)} m", left - 8, "end")]

    def _lines(self, colour: str) -> Element:
        path = "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*ends) for ends in self.xy[self.edges].reshape(-1, 4))
        return tag("path", d=path, stroke=colour, stroke_width=1.0 if len(self.edges) < 4000 else 0.6, fill="none")

    def _shown(self, rows: np.ndarray, ids: list[object]) -> list[tuple[int, np.ndarray, Element]]:
        """The rank, place and tooltip of each pick that gets a mark."""
        ranked = enumerate(zip(rows[:_MOST_MARKS], ids, strict=False), 1)
        return [
            (rank, self.xy[row], tag("title", f"pick {rank}: {clipped(node, 40)}"))
            for rank, (row, node) in ranked
            if self.known[row]
        ]

    def _rings(self, rows: np.ndarray, ids: list[object], radius: float) -> list[Element]:
        return [_ring(x, y, radius, tip, class_="pick") for _, (x, y), tip in self._shown(rows, ids)]

    def _numbers(self, rows: np.ndarray, ids: list[object]) -> list[Element]:
        """A number that would cover an earlier one steps aside, and a line leads from it to its node."""
        radius, steps = 10.0 if len(rows) <= 50 else 8.5, np.arange(200)
        spiral = np.where(steps, radius * (1.6 + 0.5 * np.sqrt(steps)), 0) * np.exp(2.39996j * steps)
        taken: list[complex] = []
        leads, discs = [], []
        for rank, (x, y), tip in self._shown(rows, ids):
            spots = x + 1j * y + spiral
            free = (np.abs(spots[:, None] - np.array(taken)) > 2 * radius).all(axis=1)
            free &= (abs(spots.real - _WIDTH / 2) < _WIDTH / 2 - radius) & (spots.imag > radius)
            taken.append(spot := spots[(free & (spots.imag < self.height - radius)).argmax()])
            if spot != spots[0]:
                leads.append(tag("path", d=f"M{x:.1f} {y:.1f}L{spot.real:.1f} {spot.imag:.1f}", stroke=BLUE))
                leads.append(tag("circle", cx=x, cy=y, r=2.5, fill=BLUE))
            disc = tag("circle", cx=spot.real, cy=spot.imag, r=radius, fill=BLUE, stroke="#fff")
            number = label(str(rank), spot.real, spot.imag + 0.4 * radius, "middle", "#fff", font_size=1.1 * radius)
            discs.append(tag("g", tip, disc, number, class_="pick"))
        return leads + discs

    @property
    def _shape(self) -> tuple[int, int]:
        return round(self.height * _SHARPNESS), round(_WIDTH * _SHARPNESS)

    def _dot_sums(self, values: np.ndarray | None, finest: int) -> np.ndarray:
        size = int(np.clip(700 / np.sqrt(len(self.xy)), finest, 6))
        return raster.dot_sums(self.xy[self.known] * _SHARPNESS, values, self._shape, size)

    def _grey_image(self) -> Element:
        starts, ends = (self.xy[rows] * _SHARPNESS for rows in self.edges.T)
        ink = np.log1p(raster.line_counts(starts, ends, self._shape) + self._dot_sums(None, 1))
        shades = np.minimum(ink / max(np.percentile(ink[ink > 0], 99), 1.5), 1)
        return self._image(np.where(ink > 0, np.ceil(3 + shades * (_LEVELS - 4)), 0), _palette(_GREY))

    def _heat_image(self, levels: np.ndarray, palette: np.ndarray) -> Element:
        counts = self._dot_sums(None, 3)
        means = np.rint(self._dot_sums(levels, 3) / np.maximum(counts, 1))
        return self._image(np.where(counts > 0, means + 1, 0), np.vstack([_GREY[0], palette]))

    def _image(self, indices: np.ndarray, palette: np.ndarray) -> Element:
        return tag("image", href=data_url("image/png", raster.png(indices, palette)), width=_WIDTH, height=self.height)


def _ring_size(rows: np.ndarray) -> float:
    return 4.5 if len(rows) <= 300 else 2.5


def _ring(x: float, y: float, radius: float, *children: Element, **attributes: str) -> Element:
    style = {"fill": "#fff", "stroke": BLUE, "stroke_width": min(radius / 1.6, 3.0)}
    return tag("circle", *children, cx=x, cy=y, r=radius, **style, **attributes)


def _dots(points: np.ndarray, size: float, colour: str) -> Element:
    path = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points)
    return tag("path", d=path, stroke=colour, stroke_width=size, stroke_linecap="round")


def _palette(stops: np.ndarray) -> np.ndarray:
    along = np.linspace(0, len(stops) - 1, _LEVELS)
    return np.column_stack([np.interp(along, np.arange(len(stops)), channel) for channel in stops.T]).round()


def _hex(colour: np.ndarray) -> str:
    return "#" + bytes(colour.astype(np.uint8)).hex()
