"""The search for good `Splits`. It decides only how tight the bound is: any parameters give a valid one."""

import numpy as np
from scipy import linalg

from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.selection.spectral.candidates import Candidates
from dgs.selection.spectral.relaxation import Relaxation
from dgs.selection.spectral.splits import Splits

_ROTATIONS = 3
_FIRST_SPLIT = 0.3  # of the way from the relaxation's y to each case's own: a wide start takes long to repair


class Tuner:
    """Works in coordinates where the relaxed precision is I, and in units where a pick's price is about 1."""

    def __init__(self, relaxation: Relaxation, pool: Candidates, weights: np.ndarray) -> None:
        """The relaxed `weights` show where the sites are, and how many picks each of them would like."""
        self.relaxation, base = relaxation, relaxation.base
        pool, weights = pool[weights > 0], weights[weights > 0]
        white = CoefficientPosterior(np.eye(base.root.shape[1]), base.root.T @ base.weigh(base.root))
        frame, errors = white.given(pool.u @ base.root, pool.noise / weights).axes
        pulls = pool.u @ (base.root @ frame * np.sqrt(errors)) / np.sqrt(pool.noise)[:, None]
        self.unit = float(weights @ (pulls**2).sum(axis=1) / weights.sum()) or 1.0
        pulls /= np.sqrt(self.unit)
        rotation = _localising(pulls, weights)
        frame = frame @ rotation  # now each parameter bears on few sites, which suits steps that are scaled one by one
        self.root, self.prior = base.root @ frame, frame.T @ frame
        self.directions = rotation.T * np.sqrt(errors / self.unit) @ rotation
        self.counts, self.parameters = _start(self.directions, (pulls @ rotation) ** 2, weights)

    def tune(self, pool: Candidates, steps: int, rate: float) -> Splits:
        """Raise the bound on `pool` by Adam's steps of about `rate`, with the dearest set blurred to match."""
        seen = (pool.u @ self.root / np.sqrt(pool.noise)[:, None]).astype(np.float32)
        mean, square = np.zeros_like(self.parameters), np.zeros_like(self.parameters)
        for step in range(1, steps + 1):
            splits = self._splits(np.float32)
            weights = self.relaxation.nearly_dearest(pool, splits.prices_of(seen).astype(float), rate)
            gradient = self._gradient(splits, seen[weights > 1e-4], weights[weights > 1e-4].astype(np.float32))
            mean += (gradient - mean) * (0.2 / (1 - 0.8**step))
            square += (gradient**2 - square) * (0.1 / (1 - 0.9**step))
            pace = rate * min(step / 8, 1, 2 - 2 * step / (steps + 1))
            self.parameters += pace * mean / (np.sqrt(square) + 1e-8)
            self.parameters[-1] = np.maximum(self.parameters[-1], 0)
        splits, back, unit = self._splits(np.float64), self.root * np.sqrt(self.unit), self.unit
        constant = unit * splits.constant * (1 - 1e-10)
        return Splits(constant, back @ splits.few, back @ splits.many, unit * splits.few_toll, unit * splits.many_toll)

    def _splits(self, precision: type) -> Splits:
        """The second toll is the least that makes the second case's constant as high as the first one's."""
        few, many, few_toll = *np.split(self.parameters[:-1], 2), self.parameters[-1]
        few_level, many_level = (((2 * self.directions - self.prior @ y) * y).sum(axis=0) for y in (few, many))
        constants = few_level - few_toll * self.counts
        many_toll = np.maximum(constants - many_level, 0) / (self.counts + 1)
        return Splits(constants.sum(), *(values.astype(precision) for values in (few, many, few_toll, many_toll)))

    def _gradient(self, splits: Splits, seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the constant less the prices of the rows `seen`, each counted with its weight."""
        few, many = seen @ splits.few, seen @ splits.many
        lead = few * few - many * many
        on_site = lead > splits.many_toll
        in_few = weights[:, None] * (lead > on_site * (splits.few_toll + splits.many_toll))
        in_many = weights[:, None] - in_few
        odds = (in_many * on_site).sum(axis=0) * (splits.many_toll > 0) / (self.counts + 1)  # of the second case
        return np.vstack(
            [
                2 * ((self.directions - self.prior @ splits.few) * (1 - odds) - seen.T @ (in_few * few)),
                2 * ((self.directions - self.prior @ splits.many) * odds - seen.T @ (in_many * many)),
                (in_few * on_site).sum(axis=0) - self.counts * (1 - odds),
            ]
        )


def _localising(pulls: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A rotation that lines each row up with one axis as far as it can: pivoted QR, then varimax."""
    rotation = linalg.qr(pulls.T * np.sqrt(weights), pivoting=True)[0]
    for _ in range(_ROTATIONS):
        along = pulls @ rotation
        left, _, right = np.linalg.svd(pulls.T @ (along * along * along * weights[:, None]))
        rotation = left @ right
    return rotation


def _start(directions: np.ndarray, slopes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's n, and the first parameters. `slopes` has each node's slope in each direction."""
    site, width = slopes.argmax(axis=1), len(directions)
    wanted = np.bincount(site, weights, width) + 1e-9
    pull = np.bincount(site, weights * slopes.max(axis=1), width)
    share = pull / ((directions**2).sum(axis=0) + 1e-300)  # of the direction's precision, from its own site
    counts = np.floor(wanted)
    few, many = (1 / (1 + _FIRST_SPLIT * share * (picks / wanted - 1)) for picks in (counts, counts + 1))
    few_toll = (few**2 - (counts > 0)) * pull / wanted  # an empty site can take any toll
    return counts, np.vstack([directions * few, directions * many, np.maximum(few_toll, 0)])
