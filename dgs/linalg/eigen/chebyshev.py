"""Chebyshev iteration. Unlike conjugate gradients it needs no sums over rows, and it tolerates the indefinite
problems that shifts create: it only amplifies the lower modes a little, and Rayleigh-Ritz removes them."""

from collections.abc import Iterator
from typing import Any


def chebyshev_steps(lowest: Any, highest: Any, count: int) -> Iterator[tuple[Any, Any]]:
    """(momentum, length) of each step: move = momentum · move + length · defect. Bounds may be arrays."""
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    ratio = radius / centre
    step = 0 * ratio, 1 / centre
    for _ in range(count):
        yield step
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        step = ratio * previous, 2 * ratio / radius
