"""The two charts: the error against m, and the spectrum."""

import math
from collections.abc import Callable, Iterable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dgs.report.markup import BLUE, FAINT, INK, MUTED, ORANGE, Figure, counted, figures, label, tag
from dgs.report.quality import Quality, is_constrained

_WIDTH, _LEFT, _RIGHT, _TOP, _BELOW = 900, 84, 24, 40, 50


class _Axes:
    """x counts from 0 to `last`. y covers `ticks`, on a log scale if asked."""

    def __init__(self, height: int, last: int, ticks: list[float], log: bool = False) -> None:
        self.height, self.last, self.ticks = height, last, ticks
        self.warp: Callable[[float], float] = math.log if log else float

    def at(self, x: float, y: float) -> tuple[float, float]:
        low, high = self.warp(self.ticks[0]), self.warp(self.ticks[-1])
        up = (self.warp(max(y, self.ticks[0])) - low) / (high - low)
        return _LEFT + x / self.last * (_WIDTH - _LEFT - _RIGHT), _TOP + (1 - up) * (self.height - _TOP - _BELOW)

    def path(self, points: Iterable[tuple[float, float]]) -> str:
        return "M" + "L".join("{:.1f} {:.1f}".format(*self.at(*point)) for point in points)

    def dots(self, points: Iterable[tuple[float, float]], colour: str, size: float) -> Element:
        path = "".join(self.path([point]) + "h0" for point in points)
        return tag("path", d=path, stroke=colour, stroke_width=size, stroke_linecap="round")

    def frame(self, x_title: str, y_title: str, y_unit: str = "") -> list[Element]:
        parts, floor = [], self.height - _BELOW
        for tick in self.ticks:
            parts.append(tag("path", d=self.path([(0, tick), (self.last, tick)]), stroke=FAINT))
            parts.append(label(figures(tick, 4) + y_unit, _LEFT - 8, self.at(0, tick)[1] + 4, "end"))
        for tick in _round_ticks(0, self.last, 10):
            if tick <= self.last and tick == int(tick):
                parts.append(label(f"{tick:,.0f}", self.at(tick, self.ticks[0])[0], floor + 19, "middle"))
        upright = f"translate(16 {(_TOP + floor) // 2}) rotate(-90)"
        return [
            *parts,
            tag("path", d=f"M{_LEFT} {floor}H{_WIDTH - _RIGHT}", stroke=MUTED),
            label(x_title, (_LEFT + _WIDTH - _RIGHT) // 2, self.height - 8, "middle", INK),
            label(y_title, 0, 0, "middle", INK, transform=upright),
        ]


def error_chart(quality: Quality, summary: dict[str, Any]) -> Figure:
    def percent(curve: dict[int, Any], of: Callable[[Any], Any] = float) -> list[tuple[float, float]]:
        return [(size, 100 * float(of(value)) / quality.unmeasured) for size, value in curve.items()]

    m, picked, bound = len(quality.rows), percent(quality.picked), percent(quality.bound)
    median = percent(quality.random, np.median)
    best, worst = (percent(quality.random, lambda values, q=q: np.percentile(values, q)) for q in (10, 90))  # type: ignore[misc]
    least = max(min(value for _, value in picked + bound + best), 1e-30)
    ticks = _decades(least) if least < 2 else _round_ticks(0, 100, 5)
    axes = _Axes(400, max(quality.random), ticks, log=least < 2)
    styles: dict[str, dict[str, Any]] = {
        "these picks": {"stroke": BLUE, "stroke_width": 2.5},
        "random placement": {"stroke": ORANGE, "stroke_width": 2},
        "lower bound": {"stroke": INK, "stroke_width": 1.2, "stroke_dasharray": "4 4"},
    }
    parts = axes.frame("nodes measured", "error left" + " (log scale)" * (least < 2), "%")
    parts.append(tag("path", d=axes.path([(0, 100), *worst, *best[::-1]]), fill=ORANGE, opacity="0.15"))
    for place, ((name, style), curve) in enumerate(zip(styles.items(), (picked, median, bound), strict=True)):
        start = [] if curve is bound else [(0.0, 100.0)]
        parts.append(tag("path", d=axes.path(start + curve), fill="none", stroke_linejoin="round", **style))
        left = _LEFT + (0, 140, 325)[place]
        parts += [tag("path", d=f"M{left} 16h26", **style), label(name, left + 33, 20, fill=INK)]
    parts += [axes.dots(bound, INK, 5), axes.dots(picked[-1:], BLUE, 9)]
    notes = [
        "The error left in the part of the signal that the nodes share (Tr Σ), as a share of that with no readings.",
        f"Random placement is the median of {len(quality.random[m])} draws; the middle 80% of them are shaded.",
        "No choice of nodes can get below the black dots, and the best choice may lie well above them.",
    ]
    if is_constrained(summary):
        notes.append("The picks keep the run's constraints; random placement and the bound are free of them.")
    if summary["importance"] is not None:
        notes.append("All nodes count equally here, although the picks were made for nodes of unequal importance.")
    return Figure("What each further node buys", " ".join(notes), _WIDTH, axes.height, parts)


def spectrum_chart(eigenvalues: np.ndarray, residuals: np.ndarray, summary: dict[str, Any]) -> Figure:
    k, operator = len(eigenvalues), summary["operator"]
    axes = _Axes(300, k, _round_ticks(min(eigenvalues.min(), 0), max(eigenvalues.max(), 0), 5))
    parts = axes.frame("basis vector", "eigenvalue")
    parts.append(axes.dots(enumerate(eigenvalues.tolist(), 1), BLUE, 6 if k <= 100 else 3))
    caption = f"The {counted(k, 'eigenvalue')} that came with the basis."
    if operator is not None:
        matrix = {"laplacian": "Laplacian", "normalized": "normalized Laplacian"}.get(operator, "adjacency matrix")
        chosen = any(summary.get(name) for name in ("support", "support_signals", "directed"))
        caption = (
            f"The signal is modelled by {counted(k, 'pattern')} of the graph, from its {matrix}"
            f"{'' if chosen else ': the smoothest eigenvectors'}. The largest residual is {residuals.max():.2g}."
        )
        caption += " Eigenvalues may be complex; these are their real parts." * bool(summary.get("directed"))
    return Figure("The spectrum", caption, _WIDTH, axes.height, parts)


def _round_ticks(low: float, high: float, count: int) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten that cover the range, but for rounding errors."""
    high = high if high > low else low + 1
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power * count >= (high - low) * (1 - 1e-9))
    return [step * index for index in range(math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6) + 1)]


def _decades(least: float) -> list[float]:
    """Up to 100."""
    count = 2 - math.floor(math.log10(least))
    step = -(-count // 7)
    return [10.0 ** (2 - down) for down in range(0, count + step, step)][::-1]
