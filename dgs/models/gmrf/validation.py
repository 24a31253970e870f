"""The errors at held-out readings, and what could be known of their size without them."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.estimation.field import HeldOut
from dgs.models.gmrf.folds import Folds, Trials, independence_at
from dgs.models.gmrf.interpolation import batches, interpolate
from dgs.models.gmrf.kriging import Kriging
from dgs.models.gmrf.local_scale import smooth_squares
from dgs.models.gmrf.variances import find_variances


@dataclass(frozen=True, eq=False)
class Validation:
    """Arrays have an entry for each held-out reading. Those of scattered folds come first."""

    reading: np.ndarray
    signal: np.ndarray
    error: np.ndarray  # in the signal's units
    variance: np.ndarray  # of that error, for τ = 1 and with the amplitude
    estimate: np.ndarray  # without its fold
    local: np.ndarray  # the local scale over the overall one, without its fold
    depth: np.ndarray

    def held_out(self, kriging: Kriging, folds: Folds, scale: np.ndarray) -> HeldOut:
        """`scale` is 1/τ at each. A reading that was deep in a hole counts as such."""
        signals, order = kriging.signals, np.argsort(self.depth > 0, kind="stable")[::-1]
        kept = order[np.unique((self.signal * len(signals.rows) + self.reading)[order], return_index=True)[1]]
        cells, depth = (self.reading[kept], self.signal[kept]), self.depth[kept]
        arrays = np.full((4, *signals.known.shape), np.nan)
        arrays[(slice(None), *cells)] = [
            signals.readings[cells] - self.error[kept],
            np.sqrt(self.variance * scale)[kept],
            folds.weights(depth) * signals.weights[cells[0]],
            independence_at(depth),
        ]
        # One that is alone in its component is like the nodes of a component without any, and counts as they do.
        counts, tried = signals.known.sum(axis=0), np.isin(np.arange(signals.count), self.signal)
        rows, columns = np.nonzero(signals.known & ~signals.informative & tried)
        odds = signals.unreached.sum() / max((signals.blocks.nodes - signals.unreached - counts).sum(), 1)
        errors = (signals.readings - signals.centre)[rows, columns] * (counts / np.maximum(counts - 1, 1))[columns]
        arrays[:2, rows, columns] = signals.readings[rows, columns] - errors, signals.spread[columns]
        arrays[2, rows, columns], arrays[3, rows, columns] = odds / max(len(rows), 1), 1
        return HeldOut(*arrays)


def validate(kriging: Kriging, folds: Folds, seed: int) -> Validation:
    """A scattered fold's errors are those of leaving one out, which are nearer to the real ones than its own."""
    signals, trials = kriging.residuals, folds.scattered + folds.holes
    predicted, local = _without(kriging, trials)
    error = signals.readings[:, trials.signal] - predicted
    variance = np.where(signals.known, kriging.left_out_variance, 1)[:, trials.signal]
    w = kriging.trend.amplitude(kriging.trend.at_readings(signals, kriging.terms))[:, None]
    estimate, count = kriging.signals.readings[:, trials.signal] - w * error, len(folds.scattered)
    error[:, :count] = kriging.errors[:, folds.scattered.signal] * np.sqrt(variance[:, :count])
    if len(holes := folds.holes):
        left = replace(signals, readings=signals.readings[:, holes.signal]).without(holes.held_out)
        white = kriging.parameters.noise_ratio * signals.relative_noise[:, None]
        variance[:, count:] = find_variances(left, kriging.parameters, seed).of_field + white
    trial, reading = np.nonzero((trials.held_out & signals.informative[:, trials.signal]).T)
    arrays = w * error, w**2 * variance, estimate, local, trials.depth
    return Validation(reading, trials.signal[trial], *(array[reading, trial] for array in arrays))


def _without(kriging: Kriging, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """z and its local scale at the readings, from those that each trial keeps."""
    signals, (predicted, local) = kriging.residuals, np.empty((2, *trials.held_out.shape))
    for part in batches(len(trials), signals.blocks.nodes):
        which, held_out = trials.signal[part], trials.held_out[:, part]
        batch = signals.batch(which, kriging.parameters, held_out)
        fitted = interpolate(signals.blocks, batch, min(signals.rough_tolerance, 1e-3))
        squares = kriging.variances.standardised(batch, fitted, which) ** 2
        local[:, part] = smooth_squares(signals, kriging.parameters, squares, signals.informative[:, which] & ~held_out)
        predicted[:, part] = signals.centre[which] + signals.spread[which] * fitted
    return predicted, local
