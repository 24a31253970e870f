"""Strata of nodes by degree, in powers of two.

The model holds that a node of low degree varies most, so Tr Σ favours such nodes, and real signals often differ there.
Readings at them alone say little about the rest of a graph with hubs. So picks keep some of every stratum, and the fit
weights its errors by stratum, as surveys do.

Reference: Holt and Smith, "Post stratification", J. R. Statist. Soc. A 142 (1979).
"""

import numpy as np

from dgs.models.gmrf.solver import GraphSolver

STRATA = 40
_STRATUM_OF_DEGREE_ONE = 16


def strata_of(solver: GraphSolver) -> np.ndarray:
    """Of the local nodes. The lowest also holds the nodes without edges."""
    exponents = np.frexp(solver.degrees * (1 + 1e-9) + 1e-30)[1]
    return np.clip(exponents - 1 + _STRATUM_OF_DEGREE_ONE, 0, STRATA - 1).astype(np.uint8)


def stratum_totals(solver: GraphSolver, strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Collective: the sum of `values` in each stratum."""
    parts = [np.bincount(strata[start:stop], values[start:stop], STRATA) for start, stop in solver.spans]
    return solver.comm.allreduce_blocks(parts)
