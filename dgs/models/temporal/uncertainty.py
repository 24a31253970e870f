"""The standard deviation in each gap: the model's, times a local scale that held-out errors have calibrated.

Real signals have calm and wild stretches. The scale is log-linear in how large the readings' own surprises are at the
node, near the time and among the neighbours (Harvey, "Estimating regression models with multiplicative
heteroscedasticity", 1976). A last factor makes 95% intervals cover 95% of the held-out values (split conformal
prediction: Lei, G'Sell, Rinaldo, Tibshirani and Wasserman, JASA 113, 2018).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from dgs.estimation.excess import Excess
from dgs.models.temporal.gaps import Gaps
from dgs.models.temporal.network import Network

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

DRAWS_WORK = 1e8  # cells times iterations
_FEWEST_DRAWS, _MOST_DRAWS = 2, 32
_POOLED_DRAWS = 12  # what the mean of similar gaps is worth beside a gap's own draws
_DRAWS_AT_ONCE = 4
_MOST_HOPS = 16
_MANY_NODES, _MOST_STEPS = 100, 768  # for which the error that all nodes share is exact
_NEAR, _SHORT, _LONG, _SEASON = 3, 7, 49, 343  # half-widths of windows, in steps
_ALTERNATIONS = 3
# Of the features: 1; node; season; short and long windows; neighbours; all nodes; level; depth of the gap.
_PRIOR = np.array([0, 0.7, 1, 0.3, 0.3, 0.3, 0.3, 0, 0])
_PRIOR_COUNT = 30  # in held-out values
_PRIOR_NODES = 10  # the same, in nodes that were held out whole
_BATCHES = 10
_OTHER_TIMES = 1 / 3  # the deviation of the logarithm of a mean square, since the real gaps are not the held-out ones
_Z95 = 1.959964


@dataclass(frozen=True, eq=False)
class Deviations:
    """Of some gaps of a table."""

    model: np.ndarray  # their standard deviation under the model
    features: list[np.ndarray]
    unread: np.ndarray  # whether their node has no reading


@dataclass(frozen=True)
class Calibration:
    coefficients: tuple[float, ...] = tuple(_PRIOR)
    unread_factor: float = 1
    closed_factor: float = 1  # of a station that has a history, and no reading since

    @classmethod
    def fit(cls, deviations: Deviations, errors: np.ndarray, steps: np.ndarray, whole_nodes: int) -> "Calibration":
        """From the errors at held-out values, of which `steps` are the times."""
        sizes, unread = abs(errors) / deviations.model, deviations.unread
        if unread.all():
            return cls()
        x, z = np.column_stack(deviations.features)[~unread].astype(float), sizes[~unread]
        coefficients = _scale_regression(x, z * np.sqrt(np.pi / 2))
        z = z / np.exp(x @ coefficients)
        coefficients[0] += _log_factor(z, trust_in_values(len(z))) + _margin(z, steps[~unread])
        ordinary = cls(tuple(coefficients.tolist()))
        if not unread.any():
            return ordinary
        rest = (abs(errors) / ordinary.applied(deviations))[unread]
        return cls(ordinary.coefficients, float(np.exp(_log_factor(rest, trust_in(whole_nodes)))))

    def with_closed(self, deviations: Deviations, errors: np.ndarray, steps: np.ndarray, trust: float) -> "Calibration":
        """From the errors at closed stations."""
        z = abs(errors) / self.applied(deviations)
        return replace(self, closed_factor=float(np.exp(_log_factor(z, trust) + _margin(z, steps))))

    def applied(self, deviations: Deviations, closed: np.ndarray | bool = False) -> np.ndarray:
        logarithm = sum(weight * each for weight, each in zip(self.coefficients, deviations.features, strict=True))
        factors = np.where(deviations.unread, np.float32(self.unread_factor), np.float32(1))
        factors[closed & ~deviations.unread] = self.closed_factor
        return np.maximum(deviations.model * np.exp(logarithm) * factors, 1e-12).astype(np.float32)


def deviations(
    gaps: Gaps, filled: np.ndarray, wanted: np.ndarray, zero: float | None, seed: int, work: float, run: Map
) -> Deviations:
    """Collective: at the `wanted` flat indices. `run` may share the draws among threads."""
    network, diagonal = gaps.network, gaps.precision.diagonal.astype(np.float32)[:, None]
    rows = (wanted // filled.shape[1]).astype(np.int32)
    excess, expected, draws = _simulate(gaps, wanted, rows, seed, work, run)
    pooled = _pooled(network, excess, _gap_classes(gaps, wanted), rows, draws)
    depth = 1 + (draws * excess + _POOLED_DRAWS * pooled) / (draws + _POOLED_DRAWS)
    seen = abs(gaps.precision.times(filled)) / np.sqrt(diagonal) * ~gaps.missing
    unread = np.take(gaps.missing.all(axis=1), rows)
    features = [np.ones(len(wanted), np.float32), *_volatilities(network, seen, expected, gaps.missing, wanted, rows)]
    features.append(np.zeros_like(features[0]) if zero is None else _relative_level(filled, zero, wanted, rows))
    features.append(np.where(unread, 0, np.minimum(np.log(depth), 4) / 2).astype(np.float32))
    return Deviations(np.sqrt(depth / diagonal[rows, 0]).astype(np.float32), features, unread)


def _simulate(
    gaps: Gaps, wanted: np.ndarray, rows: np.ndarray, seed: int, work: float, run: Map
) -> tuple[np.ndarray, np.ndarray, int]:
    """A gap's variance over that given all other values, less 1; how much each reading should surprise; the draws.

    Only that excess is left to chance (Sidén, Lindgren, Bolin and Villani, JCGS 27, 2018).
    """
    precision, diagonal = gaps.precision, gaps.precision.diagonal.astype(np.float32)
    network, scale = gaps.network, precision.scale.astype(np.float32)[:, None]
    steps, shared = _shared_variances(gaps, wanted)
    exact = np.zeros(precision.length, np.float32)
    exact[steps] = shared

    def draw(number: int) -> tuple[np.ndarray, np.ndarray]:
        error = gaps.error(noise := precision.noise(seed, 1000 + number))
        pulls = precision.times(error)
        error[:, steps] -= scale * (network.sum(error[:, steps] / scale) / network.nodes).astype(np.float32)
        excess = (error.take(wanted) * diagonal[rows] - noise.take(wanted)) ** 2 / diagonal[rows]
        noise -= pulls
        return excess, np.abs(noise, out=noise)

    excess, expected = draw(0)
    each = gaps.network.nodes * precision.length * (gaps.iterations + 3)
    # Few draws serve only where there are many similar gaps to pool.
    draws = int(np.clip(max(work / each, min(5 * work / each, 8)), _FEWEST_DRAWS, _MOST_DRAWS))
    for first in range(1, draws, _DRAWS_AT_ONCE):
        for own, surprises in run(draw, range(first, min(first + _DRAWS_AT_ONCE, draws))):
            excess += own
            expected += surprises
    expected *= ~gaps.missing
    expected /= draws * np.sqrt(diagonal)[:, None]
    return excess / draws + (diagonal * scale[:, 0] ** 2)[rows] * exact[wanted % precision.length], expected, draws


def _shared_variances(gaps: Gaps, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blank steps, and the variance there of the mean of many nodes: one number, which a few draws would miss."""
    network, precision, length = gaps.network, gaps.precision, gaps.precision.length
    asked = network.comm.allreduce_max(np.bincount(wanted % length, minlength=length))
    if network.nodes < _MANY_NODES or not asked[gaps.blank].any() or gaps.blank.all():
        return np.empty(0, int), np.empty(0)
    end = int(np.flatnonzero(~gaps.blank)[-1])
    within = np.flatnonzero(gaps.blank[:end])
    steps = np.append(within[: len(within) * (len(within) <= _MOST_STEPS)], np.arange(end + 1, length)[:_MOST_STEPS])
    scale, pulse = precision.scale.astype(np.float32)[:, None], (np.arange(length) == 0) - np.float32(1 / length)
    by_lag = network.sum(precision.times(scale * pulse) * scale)
    return steps, np.linalg.inv(by_lag[abs(steps[:, None] - steps)]).diagonal().clip(0)


def _gap_classes(gaps: Gaps, wanted: np.ndarray) -> np.ndarray:
    """Gaps are alike if they are as far from a reading in time, and as far on the graph."""
    network, missing, length = gaps.network, gaps.missing, len(gaps.blank)
    steps, far = np.arange(length, dtype=np.int32), np.int32(4 * length)
    before = (steps - np.maximum.accumulate(np.where(missing, -far, steps), axis=1)).take(wanted)
    after = (np.minimum.accumulate(np.where(missing, 2 * far, steps)[:, ::-1], axis=1)[:, ::-1] - steps).take(wanted)
    in_time = np.minimum(2 * np.log2(2 / (1 / before + 1 / after)), 2 * np.log2(length) + 1).round().astype(np.int32)
    reached = network.neighbours_mean((~missing).astype(np.float32))
    on_graph = np.ceil(4 * (1 - reached.take(wanted)) - 0.01).astype(np.int32)
    blank = gaps.blank[wanted % length]
    unreached = np.flatnonzero((reached.take(wanted) < 1e-6) & ~blank)
    for hops in range(1, _MOST_HOPS):
        if not network.comm.allreduce_max(len(unreached)):
            break
        on_graph[unreached] = 5 + round(2 * np.log2(hops))
        reached = network.neighbours_mean(((reached > 1e-6) | ~missing).astype(np.float32))
        unreached = unreached[reached.take(wanted[unreached]) < 1e-6]
    return 16 * in_time + np.where(blank, 15, on_graph)


def _pooled(network: Network, excess: np.ndarray, classes: np.ndarray, rows: np.ndarray, draws: int) -> np.ndarray:
    """The mean of a gap's class, times how far its node's gaps exceed theirs."""
    size, nodes = network.comm.allreduce_max(int(classes.max(initial=0))) + 1, len(network.degrees)

    def class_sums(span: slice) -> np.ndarray:
        part = slice(*np.searchsorted(rows, [span.start, span.stop]))
        return np.array([np.bincount(classes[part], weights, size) for weights in (excess[part], None)], dtype=float)

    sums, counts = network.comm.allreduce_blocks(network.each(class_sums))
    means, prior = (sums / np.maximum(counts, 1) + 1e-9).astype(np.float32)[classes], 100 / draws
    factors = (np.bincount(rows, excess / means, nodes) + prior) / (np.bincount(rows, minlength=nodes) + prior)
    return means * factors.astype(np.float32)[rows]


def _volatilities(
    network: Network, seen: np.ndarray, expected: np.ndarray, missing: np.ndarray, wanted: np.ndarray, rows: np.ndarray
) -> list[np.ndarray]:
    """Logarithms of surprises over those expected. Each has one typical reading as its prior, and is 0 without any.

    A factor for each node and one for the season are fitted in turn, so that a closed station follows the open ones.
    The others are what those two leave.
    """
    totals = network.sum(np.column_stack([expected.sum(axis=1), (~missing).sum(axis=1)]))
    one = np.float32(totals[0] / totals[1] + 1e-20)

    def ratio(sum_nearby: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        above, below = (np.maximum(sum_nearby(each), 0) + one for each in (seen, expected))
        return (above / below).astype(np.float32)

    def among_neighbours(x: np.ndarray) -> np.ndarray:
        return 8 * network.neighbours_mean(network.neighbours_mean(_window(x, _NEAR))).take(wanted)

    of_node, of_season = np.ones(len(seen), np.float32), np.ones(missing.shape[1], np.float32)
    for _ in range(_ALTERNATIONS):
        seen *= of_season
        seen /= (of_season := ratio(lambda x: _window(network.sum(x), _SEASON)))
        seen *= of_node[:, None]
        seen /= (of_node := (seen.sum(axis=1) + 3 * one) / (expected.sum(axis=1) + 3 * one))[:, None]
    steps = wanted % missing.shape[1]
    return [
        np.log(of_node)[rows],
        np.log(of_season)[steps],
        np.log(ratio(lambda x: _window(x, _SHORT).take(wanted))),
        np.log(ratio(lambda x: _window(x, _LONG).take(wanted))),
        np.log(ratio(among_neighbours)),
        np.log(ratio(lambda x: _window(network.sum(x), _NEAR)))[steps],
    ]


def _window(x: np.ndarray, reach: int) -> np.ndarray:
    """Sums along time, with weights that fall from 1 to 0 over so many steps."""
    return reach * uniform_filter1d(uniform_filter1d(x, reach, mode="constant"), reach, mode="constant")


def _relative_level(filled: np.ndarray, zero: float, wanted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    heights = np.maximum(filled - np.float32(zero), 0)
    return np.log(0.2 + 0.8 * heights.take(wanted) / np.maximum(heights.mean(axis=1), 1e-12)[rows])


def _scale_regression(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Coefficients of log E[size], by Fisher scoring under an exponential likelihood, which heavy tails sway little."""
    coefficients, ridge = _PRIOR.copy(), _PRIOR_COUNT * np.eye(len(_PRIOR))
    information = x.T @ x + ridge
    for _ in range(30):
        scores = x.T @ (np.minimum(sizes / np.exp(x @ coefficients), 10) - 1) - ridge @ (coefficients - _PRIOR)
        coefficients += 0.5 * np.linalg.solve(information, scores)
    return coefficients


def _margin(sizes: np.ndarray, steps: np.ndarray) -> float:
    """The standard error of `_log_factor`, by batch means over time: the errors under one cloud go together."""
    distinct, ranks = np.unique(steps, return_inverse=True)
    count = min(len(distinct), len(sizes) // _PRIOR_COUNT, _BATCHES)
    if count < 2:
        return 0.0
    factors = [_log_factor(sizes[ranks * count // len(distinct) == batch], 1) for batch in range(count)]
    return float(np.std(factors, ddof=1) / np.sqrt(count))


def excess_in_gaps(errors: np.ndarray, std: np.ndarray, cells: np.ndarray, length: int, trust: float) -> Excess:
    """At flat indices. The errors of one node go together, and so do those of one stretch of time."""
    rows, steps = np.divmod(cells, length)
    distinct, ranks = np.unique(steps, return_inverse=True)
    clusterings = rows, ranks * _BATCHES // max(len(distinct), 1)
    return Excess.of(errors**2, std.astype(float) ** 2, clusterings, doubt=_OTHER_TIMES**2, trust=trust)


def trust_in(count: int) -> float:
    """From 0 to 1, of what so many held-out nodes show, or times."""
    return count / (count + _PRIOR_NODES)


def trust_in_values(count: int) -> float:
    """The same, of so many held-out values."""
    return count / (count + _PRIOR_COUNT)


def conformal_factor(sizes: np.ndarray) -> float:
    """`_log_factor` as a factor, trusted by the number of the errors."""
    return float(np.exp(_log_factor(sizes, trust_in_values(len(sizes)))))


def _log_factor(sizes: np.ndarray, trust: float) -> float:
    """Of the deviations, so that 95% intervals hold errors of these sizes, which are in deviations."""
    level = min(0.95 * (len(sizes) + 1) / len(sizes), 1)
    return trust * float(np.log(max(np.quantile(sizes, level) / _Z95, 0.1)))
