"""How far held-out errors go together within a region, which the graph need not know of.

Reference: Battese, Harter and Fuller, "An error-components model for prediction of county crop areas", JASA 83 (1988).
"""

import numpy as np


def intraclass_correlation(errors: np.ndarray, groups: np.ndarray) -> float:
    """By the analysis of variance about 0, and never negative. The group -1 is none."""
    errors, groups = errors[groups >= 0], groups[groups >= 0]
    counts, sums, squares = (np.bincount(groups, each) for each in (None, errors, errors**2))
    pairs = np.maximum(counts - 1, 0).sum()
    if not pairs or not errors.any():
        return 0.0
    products = np.sum((sums**2 - squares) / np.maximum(counts, 1))
    return float(np.clip(products / pairs / np.mean(errors**2), 0, 1))
