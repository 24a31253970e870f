"""The two charts: the error against m, and the spectrum."""

from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dgs.report.drawing import BLUE, INK, ORANGE, new_figure, render
from dgs.report.figure import Figure
from dgs.report.quality import Quality
from dgs.report.text import counted, significant

_MATRICES = {"laplacian": "Laplacian", "normalized": "normalized Laplacian", "adjacency": "adjacency matrix"}


def error_chart(quality: Quality) -> Figure:
    def percent(curve: dict[int, Any]) -> tuple[np.ndarray, np.ndarray]:
        return np.array(list(curve)), np.maximum(100 * np.array(list(curve.values())) / quality.prior_mse, 1e-30)

    sizes, picked = percent(quality.picked)
    random_sizes, random = percent(quality.random)
    bound_sizes, bound = percent(quality.bound)
    draws = random.shape[1]
    low, median, high = np.percentile(random, (10, 50, 90), axis=1)
    # The curves of a model that is evaluated at a few sizes do not start at zero picks, and follow power laws.
    log_x = 0 not in quality.picked
    useful = bound > min(picked.min(), low.min()) / (3 if log_x else 1000)  # a weaker one would flatten the curves
    log_y = log_x or bool(min(picked.min(), low.min(), *bound[useful]) < 2)

    notes = [
        f"The {'in-band ' * quality.in_band}error left (Tr Σ), as a percentage of that with no readings.",
        f"Random placement is the median of {draws} draws; the middle 80% of them are shaded."
        if draws > 1
        else f"Random placement is one draw, evaluated at {counted(len(random_sizes), 'size')}.",
    ]
    if useful.any():
        notes.append("No choice of nodes can get below the black dots, and the best choice may lie well above them.")
    if not useful.all():
        notes.append("Where the lower bound is weak, and lies far below the curves, it is not drawn.")
    elif len(bound) and bound[-1] < picked[-1] / 2:
        notes.append("The lower bound is weak: it says little about how good the picks are.")
    if quality.constrained:
        rivals = "random placement and the bound are" if useful.any() else "random placement is"
        notes.append(f"The picks keep the run's constraints; {rivals} free of them.")
    if quality.weighted:
        notes.append("All nodes count equally here, although the picks were made for nodes of unequal importance.")

    with new_figure(400, "constrained") as figure:
        axes = _add_axes(figure, "nodes measured" + " (log scale)" * log_x, "error left" + " (log scale)" * log_y)
        axes.plot(sizes, picked, "o-", color=BLUE, lw=2.5, ms=8, markevery=[-1], label="these picks", zorder=3)
        axes.plot(random_sizes, median, "-" if draws > 1 else "o-", color=ORANGE, lw=2, ms=5, label="random placement")
        if draws > 1:
            axes.fill_between(random_sizes, low, high, color=ORANGE, alpha=0.15, linewidth=0)
        if useful.any():  # no line: between two dots it would be no bound
            axes.plot(bound_sizes[useful], bound[useful], "o", color=INK, ms=5, label="lower bound", zorder=4)
        if log_x:
            axes.set_xscale("log")
            _set_log_ticks(axes.xaxis, integer=True)
        else:
            axes.set_xlim(left=0)
        if log_y:
            axes.set_yscale("log")
            _set_log_ticks(axes.yaxis, integer=False)
        else:
            axes.set_ylim(0, 102)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_major_formatter(lambda value, _: f"{significant(value, 4)}%")
        figure.legend(loc="outside upper center", ncols=3)
        return render(figure, "What each further node buys", notes)


def spectrum_chart(eigenvalues: np.ndarray, residuals: np.ndarray, summary: dict[str, Any], modelled: bool) -> Figure:
    """`modelled` says whether the signal is modelled on these eigenvectors."""
    k, operator = len(eigenvalues), summary["operator"]
    notes = [f"The {counted(k, 'eigenvalue')} that came with the basis."]
    if operator is not None:
        chosen = any(summary.get(name) for name in ("support", "support_signals", "directed"))
        role = "The signal is modelled by" if modelled else "The run also stores"
        notes = [
            f"{role} {counted(k, 'pattern')} of the graph,"
            f" from its {_MATRICES[operator]}{'' if chosen else ': the smoothest eigenvectors'}.",
            f"The largest residual is {residuals.max():.2g}.",
        ]
        if summary.get("directed"):
            notes.append("Eigenvalues may be complex; these are their real parts.")
    with new_figure(300, "constrained") as figure:
        axes = _add_axes(figure, "basis vector", "eigenvalue")
        axes.plot(np.arange(1, k + 1), eigenvalues, "o", color=BLUE, ms=5 if k <= 100 else 2)
        axes.set_xlim(0, 1.02 * k)
        axes.yaxis.set_major_formatter(lambda value, _: significant(value, 4))
        return render(figure, "The spectrum", notes)


def _add_axes(figure: matplotlib.figure.Figure, x_label: str, y_label: str) -> Axes:
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.grid(axis="y")
    axes.tick_params(left=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return axes


def _set_log_ticks(axis: Axis, integer: bool) -> None:
    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(6, integer=integer, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axis.set_minor_locator(NullLocator())
