"""Proportional scaling to a total, with each value capped at 1."""

import numpy as np


def scaled_to_total(weights: np.ndarray, price: np.ndarray, total: float) -> np.ndarray:
    """t·weights, with t such that Σ price·min(t·weights, 1) = total if there is one."""
    capped = np.zeros(len(weights), dtype=bool)
    while (rest := price[~capped] @ weights[~capped]) > 0:
        scale = (total - price[capped].sum()) / rest
        if not (over := ~capped & (weights * scale > 1)).any():
            return np.where(capped, np.maximum(weights * scale, 1), weights * scale)
        capped |= over
    return np.ones(len(weights))
