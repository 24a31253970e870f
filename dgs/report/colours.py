"""The colour scales, which the pictures and the interactive map share."""

from collections.abc import Iterable

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

# Ever darker, so that it also reads in grey. Few levels keep an image small.
_HEAT = LinearSegmentedColormap.from_list("error", ["#b0ded0", "#f3cd62", "#ea7a3b", "#b8264c", "#48125c"], 24)
_LINES = LinearSegmentedColormap.from_list("lines", ["#d5df8f", "#6cc487", "#21918c", "#3b528b", "#440154"])


def error_scale(std: np.ndarray, picks: np.ndarray) -> ScalarMappable:
    """From the 1st to the 99th percentile of the nodes that are not picked."""
    low, high = np.percentile(np.delete(std, picks) if len(picks) < len(std) else std, (1, 99))
    return ScalarMappable(Normalize(low, max(high, low * 1.01, 1e-30)), _HEAT)  # rounding errors get no colours


def signal_scale(signals: Iterable[np.ndarray], on_lines: bool = False) -> ScalarMappable:
    """From the 1st to the 99th percentile of every signal; centred on zero if that has both signs in earnest.

    Thin lines stand out when dark, so on lines the high values are dark.
    """
    ranges = [np.percentile(signal[known], (1, 99)) for signal in signals if (known := np.isfinite(signal)).any()]
    low, high = float(np.min(ranges or 0)), float(np.max(ranges or 0))
    if min(-low, high) > (high - low) / 8:
        return ScalarMappable(Normalize(min(low, -high), max(-low, high)), "coolwarm")
    padding = 0 if low < high else abs(low) / 10 or 1
    return ScalarMappable(Normalize(low - padding, high + padding), _LINES if on_lines else "viridis")
