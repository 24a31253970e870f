"""The coefficients of Chebyshev iteration, for a linear system whose spectrum lies in a known interval.

Unlike conjugate gradients it needs no inner products, and it tolerates the indefinite systems that shifts create: it
only amplifies the lower modes a little, and Rayleigh-Ritz removes them.

Reference: Saad, Iterative Methods for Sparse Linear Systems, 2nd edition (2003), section 12.3.
"""

from collections.abc import Iterator
from typing import Any


def chebyshev_steps(lowest: Any, highest: Any, count: int) -> Iterator[tuple[Any, Any]]:
    """(beta, alpha) of each step: update = beta · update + alpha · residual. Bounds may be arrays."""
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    ratio = radius / centre
    step = 0 * ratio, 1 / centre
    for _ in range(count):
        yield step
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        step = ratio * previous, 2 * ratio / radius
