"""How much larger held-out errors are than their stated deviations, and how well that is known.

Reference: Cochran, Sampling Techniques, 3rd edition (1977), chapters 6 and 9: the ratio estimator, with clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

_WITHOUT_ERRORS = 2.0  # the factor that the deviations may be off by, if nothing was held out
_PRIOR_DOF = 10  # of the deviations themselves, as far as the errors are not trusted


@dataclass(frozen=True)
class Excess:
    """The ratio of the root mean squares, and the range that holds that of as many other errors with 95%."""

    ratio: float = 1
    low: float = 1 / _WITHOUT_ERRORS
    high: float = _WITHOUT_ERRORS

    @classmethod
    def of(
        cls,
        squares: np.ndarray,
        variances: np.ndarray,
        clusterings: Sequence[np.ndarray],
        independence: np.ndarray | float = 1,
        doubt: float = 0,
        trust: float = 1,
    ) -> "Excess":
        """Errors with one label in a clustering may go together, and the least favourable clustering counts.

        `doubt` is a further variance of the logarithm of the squared ratio. `trust` shrinks the ratio toward 1.
        """
        if not variances.any():
            return cls()
        if not squares.any():
            return cls(0, 0, 0)
        ratio = float(squares.sum() / variances.sum()) ** (trust / 2)
        found, expected, reach = squares / squares.sum(), variances / variances.sum(), 0.0
        for labels in clusterings:
            sums = np.bincount(np.unique(labels, return_inverse=True)[1], (found - expected) / np.sqrt(independence))
            # The variance of the logarithm is at least that for Gaussian errors. The real error scatters as much again.
            sampling = max((sums**2).sum(), 2 * (expected**2 / independence).sum())
            dof = len(sums) - 1 + (1 - trust) * _PRIOR_DOF
            spread = np.sqrt(2 * sampling + doubt) / 2
            reach = max(reach, stdtrit(dof, 0.975) * spread if len(sums) > 1 else np.log(_WITHOUT_ERRORS))
        # Rare large errors are mostly missing from a few readings, so the upper end takes twice the variance.
        return cls(ratio, ratio * float(np.exp(-reach)), ratio * float(np.exp(np.sqrt(2) * reach)))

    @property
    def figures(self) -> np.ndarray:
        return np.array([self.ratio, self.low, self.high])
