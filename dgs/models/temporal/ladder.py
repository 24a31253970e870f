"""Fit nested models to a table that one process holds, and keep the one that fills held-out gaps best."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.models.temporal.dense import DenseSpectrum, Scatter
from dgs.models.temporal.gaps import ROUGH_TOLERANCE, Gaps, first_guess
from dgs.models.temporal.holdout import Holdout
from dgs.models.temporal.low_rank import low_rank_change
from dgs.models.temporal.mixture import TimeKernels
from dgs.models.temporal.network import Network
from dgs.models.temporal.scales import node_scales
from dgs.models.temporal.sparse import SparseSpectrum
from dgs.models.temporal.uncertainty import trust_in

Spectrum = DenseSpectrum | SparseSpectrum

_MOST_LEARNED_NODES = 512
_FIRST_STEPS, _LATER_STEPS, _MOST_STEPS = 3, 3, 10
_LEAST_GAIN = 0.004  # of the held-out squared error, for one more step
_CAUTION_RATIO, _MOST_CAUTION, _LEAST_MOVE = 5, 200, 0.02
_REACHES = (4.0, 8.0, 16.0, 32.0)  # in hops


@dataclass(frozen=True, eq=False)
class Rung:
    spectrum: Spectrum
    own_scales: bool
    filled: np.ndarray
    error: float = np.inf  # the mean square at the held-out values
    caution: float = 1  # of a learned covariance: see `Scatter.covariances`
    low_rank_share: float = 0

    @property
    def name(self) -> str:
        if self.low_rank_share:
            return "with a low-rank completion"
        if isinstance(self.spectrum, DenseSpectrum) and self.spectrum.covariances is not None:
            return "learned covariance"
        return "a scale for each node" if self.own_scales else "graph and time"


class Ladder:
    """`table` is nodes by the steps of a circle. `unread_share` of the real gaps are at nodes that were never read."""

    def __init__(self, network: Network, table: np.ndarray, holdout: Holdout, unread_share: float, seed: int) -> None:
        self._network, self._table, self._seed, self._steps = network, table, seed, 0
        self._training = np.where(holdout.hidden, np.float32(np.nan), table)
        self._scales = {own: node_scales(network, self._training, own) for own in (False, True)}
        self.cells = np.flatnonzero(holdout.hidden)
        whole, nodes = holdout.whole[self.cells // table.shape[1]], holdout.whole.sum()
        share = min(unread_share, 0.99) * trust_in(nodes)  # a few nodes say little of the others
        self._weights = np.where(whole, share / max(whole.sum(), 1), (1 - share) / max((~whole).sum(), 1))

    def climb(self, time: TimeKernels, dense: bool) -> list[Rung]:
        """The best of each kind, from the simplest."""
        guess, kind = first_guess(self._training), DenseSpectrum if dense else SparseSpectrum
        levels = guess.mean(axis=1)[~np.isnan(self._training).all(axis=1)]
        first = kind.first(self._network, time, float(np.mean(levels**2)) + 0.1)
        rungs = [self._fitted(self._judged(Rung(first, own, guess)), _FIRST_STEPS) for own in (False, True)]
        better = int(rungs[1].error < rungs[0].error)
        rungs[better] = best = self._fitted(rungs[better], _LATER_STEPS)
        if not dense:
            rungs = [replace(rung, error=np.inf) for rung in rungs]
            rungs[better] = self._with_best_reach(replace(best, filled=guess))
        elif len(self.cells) and 1 < self._network.nodes <= _MOST_LEARNED_NODES:
            rungs.append(self._with_covariances(best))
        return rungs

    def with_low_rank(self, rung: Rung) -> Rung | None:
        """The share is that of least squares. None if it gains too little to be worth its time."""
        if not isinstance(rung.spectrum, DenseSpectrum) or not len(self.cells):
            return None
        change = low_rank_change(self._training, rung.filled, rung.spectrum.time)
        errors, moves = rung.filled.take(self.cells) - self._table.take(self.cells), change.take(self.cells)
        share = float(np.clip(-self._weights @ (errors * moves) / (self._weights @ moves**2 + 1e-300), 0, 1))
        error = float(self._weights @ (errors + share * moves) ** 2)
        if error >= (1 - _LEAST_MOVE) * rung.error:
            return None
        return replace(rung, filled=rung.filled + share * change, error=error, low_rank_share=share)

    def gaps(self, rung: Rung) -> Gaps:
        """Those of the table without its held-out values."""
        precision = rung.spectrum.on(self._network, self._scales[rung.own_scales], self._table.shape[1])
        return Gaps(precision, np.isnan(self._training))

    def on_all_readings(self, rung: Rung, table: np.ndarray, scale: np.ndarray, steps: int) -> Spectrum:
        """So many more steps of its fit."""
        spectrum, missing, filled = rung.spectrum, np.isnan(table), np.where(np.isnan(table), rung.filled, table)
        for _ in range(steps * isinstance(spectrum, DenseSpectrum)):  # a large sample gains nothing
            gaps = Gaps(spectrum.on(self._network, scale, missing.shape[1]), missing)
            filled = gaps.fill(filled)
            if isinstance(spectrum, DenseSpectrum) and spectrum.covariances is not None:
                scatter = Scatter.of(gaps, filled, self._seed, self._next_step())
                spectrum = replace(spectrum, covariances=scatter.covariances(rung.caution))
            else:
                spectrum = spectrum.improved(gaps, filled, self._seed, self._next_step())
        return spectrum

    def _judged(self, rung: Rung, tolerance: float = ROUGH_TOLERANCE) -> Rung:
        self._latest = self.gaps(rung)
        filled = self._latest.fill(rung.filled, tolerance)
        errors = filled.take(self.cells) - self._table.take(self.cells)
        self._judged_last = replace(rung, filled=filled, error=float(self._weights @ errors**2))
        return self._judged_last

    def _gaps_of(self, rung: Rung) -> Gaps:
        return self._latest if rung is self._judged_last else self.gaps(rung)

    def _fitted(self, rung: Rung, steps: int) -> Rung:
        for _ in range(steps):
            spectrum = rung.spectrum.improved(self._gaps_of(rung), rung.filled, self._seed, self._next_step())
            rung = self._judged(replace(rung, spectrum=spectrum))
        return rung

    def _with_covariances(self, rung: Rung) -> Rung:
        """EM is stopped when the held-out error no longer falls. Its first steps also choose how much to shrink."""
        best, searching = replace(rung, error=np.inf), True
        for _ in range(_MOST_STEPS):
            scatter = Scatter.of(self._gaps_of(rung), rung.filled, self._seed, self._next_step())
            rung = start = self._shrunk(rung, scatter, rung.caution)
            for ratio in (1 / _CAUTION_RATIO, _CAUTION_RATIO) if searching else ():
                while 1 / _MOST_CAUTION < (caution := rung.caution * ratio) < _MOST_CAUTION:
                    if (moved := self._shrunk(rung, scatter, caution)).error > (1 - _LEAST_MOVE) * rung.error:
                        break
                    rung = moved
                if rung is not start:
                    break
            searching = rung is not start
            best, least = min(best, rung, key=lambda each: each.error), best.error
            if rung.error > (1 - _LEAST_GAIN) * least:
                break
        return best

    def _shrunk(self, rung: Rung, scatter: Scatter, caution: float) -> Rung:
        assert isinstance(rung.spectrum, DenseSpectrum)
        spectrum = replace(rung.spectrum, covariances=scatter.covariances(caution))
        return self._judged(replace(rung, spectrum=spectrum, caution=caution), ROUGH_TOLERANCE / 2)

    def _with_best_reach(self, rung: Rung) -> Rung:
        """Each is solved from the start, since the middle of a large hole settles last."""
        assert isinstance(rung.spectrum, SparseSpectrum)
        best = replace(rung, error=np.inf)
        for hops in _REACHES:
            longer = self._judged(replace(rung, spectrum=rung.spectrum.shortened(hops)), ROUGH_TOLERANCE / 3)
            best, before = min(best, longer, key=lambda each: each.error), best.error
            if longer.error > (1 - _LEAST_GAIN) * before:
                break
        return best

    def _next_step(self) -> int:
        self._steps += 1
        return self._steps
