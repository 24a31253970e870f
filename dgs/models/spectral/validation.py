"""Cross-validation in time, on a sample of the nodes that is small enough for the driver."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dgs.core.seeds import node_uniforms
from dgs.models.spectral.pca import Summary, factors_of, find_components
from dgs.models.spectral.posterior import CoefficientPosterior, RankOneUpdate
from dgs.models.spectral.regression import Regression
from dgs.models.spectral.shrinkage import Blend
from dgs.models.spectral.snapshots import Snapshots, snapshots_of
from dgs.parallel.blocks import Block, Blocks, chunks
from dgs.parallel.partition import RowPartition
from dgs.parallel.threads import ThreadGroup

FEWEST_SNAPSHOTS = 4
_FOLDS = 4
_SAMPLE_NODES = 1024
_MOST_SENSORS = 128
_SHARES = (1e-7, 1e-5, 1e-3, 0.01, 0.04, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)


@dataclass(frozen=True, eq=False)
class Fold:
    """Components learned without one stretch of time, and that stretch."""

    block: Block
    summary: Summary
    smooth: np.ndarray
    held_out: np.ndarray  # less the learned mean

    def model(self, blend: Blend) -> tuple[np.ndarray, np.ndarray]:
        """Features with a standard normal prior, and the scatter around them."""
        features = blend.learned(self.block, slice(None), self.smooth, self.summary)
        if not blend.local:
            features = np.hstack([features, self.block.u * np.sqrt(blend.graph(self.smooth, self.summary))])
        return features, np.broadcast_to(blend.scatter(self.block, self.summary), len(features))

    def errors(self, blend: Blend, sensors: np.ndarray | int, *, standardised: bool = False) -> np.ndarray:
        """At the other nodes, from these sensors or from so many greedy picks."""
        features, scatter = self.model(blend)
        if isinstance(sensors, int):
            sensors = _greedy(features, scatter, sensors, factors_of(self.block).counts > 0)
        # Only the directions that the sensors see matter for the estimate, and they are fewer.
        span = np.linalg.qr(features[sensors].T)[0]
        seen, readings = features @ span, self.held_out[sensors]
        regression = Regression.of(seen[sensors], scatter[sensors], 0)
        errors = seen @ regression.solve(readings).coefficients - self.held_out
        if standardised:
            hidden = np.maximum((features**2).sum(axis=1) - (seen**2).sum(axis=1), 0) + scatter
            errors /= np.sqrt(regression.variances(seen, np.isnan(readings)) + hidden[:, None])
        errors[sensors] = np.nan
        return errors[~np.isnan(errors)]


def sample_rows(blocks: Blocks, seed: int) -> np.ndarray:
    """A uniform sample of the nodes that have history."""
    keys, rows = map(np.concatenate, zip(*blocks.map(_lowest_keys, seed), strict=True))
    return np.sort(rows[np.argsort(keys)[:_SAMPLE_NODES]])


def make_folds(
    blocks: Blocks, rows: np.ndarray, times: np.ndarray, rank: int, smooth: np.ndarray, seed: int
) -> list[Fold]:
    """Each fold holds out one stretch of time: neighbouring snapshots are too alike to test each other."""
    u, levels, changes = blocks.at_rows(_sampled, rows, len(smooth))
    snapshots, folds = Snapshots(levels, changes), []
    most = 48 if np.isnan(changes).any() else 512  # each pattern of gaps is solved on its own
    for stretch in np.array_split(times, _FOLDS):
        block = Block(0, 0, pa.array(rows), rows, u=u, scratch={"history": snapshots})
        with ThreadGroup(1) as workers:
            local = Blocks.build(workers, RowPartition.even(len(rows), 1), lambda held: held, [block])
            summary = find_components(local, np.setdiff1d(times, stretch), rank, smooth, seed)
        held_out = snapshots.values(slice(None), stretch[:: -(-len(stretch) // most)]) - factors_of(block).mean[:, None]
        if summary.variance > 0:
            folds.append(Fold(block, summary, smooth, held_out))
    return folds


def choose_blend(folds: list[Fold], m: int) -> tuple[Blend, float]:
    """The blend with the lowest held-out error, and the factor on its variances that makes 95% intervals hold."""
    m = min(m, _MOST_SENSORS, len(folds[0].block) // 2) if folds else 0

    @functools.cache
    def loss(blend: Blend) -> float:
        errors = np.concatenate([fold.errors(blend, m) for fold in folds])
        return float(np.log(np.mean(errors**2) + 1e-300) / 2) if len(errors) else np.inf

    def tuned(blend: Blend) -> tuple[float, Blend]:
        """Walk downhill over the shares. Picks change by chance between them, so each is judged with its neighbours."""

        def steadied(index: int) -> float:
            near = np.clip([index - 1, index, index, index + 1], 0, len(_SHARES) - 1)
            return float(np.mean([loss(replace(blend, share=_SHARES[each])) for each in near]))

        index = _SHARES.index(blend.share)
        while (step := min([index, max(index - 1, 0), min(index + 1, len(_SHARES) - 1)], key=steadied)) != index:
            index = step
        return steadied(index), replace(blend, share=_SHARES[index])

    if m == 0 or loss(Blend(0.2)) == np.inf:
        return Blend(), 1.0
    lowest, best = tuned(Blend(0.2))
    for change in ({"local": True, "share": 0.2}, {"own": 0.03}, {"own": 3.0}):
        score, rival = tuned(replace(best, **change))  # type: ignore[arg-type]
        if score < lowest - 0.01:  # a smaller gain is likely chance
            lowest, best = score, rival
    scores = np.concatenate([fold.errors(best, m, standardised=True) for fold in folds])
    return best, float(np.clip((np.quantile(np.abs(scores), 0.95) / 1.96) ** 2, 0.1, 100))


def _greedy(features: np.ndarray, scatter: np.ndarray, m: int, allowed: np.ndarray) -> np.ndarray:
    """Plain greedy, so that validation also sees how picks exploit a covariance's errors."""
    posterior = CoefficientPosterior(np.eye(features.shape[1]), features.T @ features)
    reach, variance = posterior.quadratic_forms(features)
    picks: list[int] = []
    for _ in range(m):
        gains = np.where(allowed, reach / (scatter + np.maximum(variance, 0)), -1e300)
        gains[picks] = -np.inf
        picks.append(pick := int(gains.argmax()))
        reach, variance = RankOneUpdate.of(posterior, features[pick], scatter[pick]).apply(features, reach, variance)
        posterior = posterior.update(features[pick], scatter[pick])
    return np.array(picks)


def _lowest_keys(block: Block, seed: int) -> tuple[np.ndarray, np.ndarray]:
    changes = snapshots_of(block).changes
    empty = [np.isnan(changes[rows]).all(axis=1) for rows in chunks(*changes.shape)]
    places = np.flatnonzero(~np.concatenate([np.empty(0, dtype=bool), *empty]))
    keys = node_uniforms(seed, "validation", block.sorted_index[places])
    lowest = np.argsort(keys)[:_SAMPLE_NODES]
    return keys[lowest], places[lowest] + block.start


def _sampled(block: Block, places: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    return block.u[places, :k], snapshots_of(block).levels[places], snapshots_of(block).changes[places]
