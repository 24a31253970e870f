"""Principal components of the history, by subspace iteration over time. Gaps are filled from them as they form."""

from dataclasses import dataclass

import numpy as np

from dgs.core.seeds import generator
from dgs.models.spectral.priors import OWN_VARIANCE
from dgs.models.spectral.snapshots import snapshots_of
from dgs.parallel.blocks import Block, Blocks, chunks

_ITERATIONS = 4
_ITERATIONS_WITH_GAPS = 12


@dataclass(eq=False)
class Factors:
    """A block's nodes have this mean, and the covariance loadings·loadingsᵀ + diag(residual)."""

    counts: np.ndarray  # of readings
    mean: np.ndarray
    loadings: np.ndarray
    residual: np.ndarray

    def variances(self, rows: slice = slice(None)) -> np.ndarray:
        return np.einsum("ij,ij->i", self.loadings[rows], self.loadings[rows], dtype=float) + self.residual[rows]


@dataclass(frozen=True, eq=False)
class Summary:
    variance: float  # of an average node
    typical: float  # of a median node
    unseen: int  # nodes without any reading
    doubt: np.ndarray | float  # what they add to the covariance of the graph's coefficients


def factors_of(block: Block) -> Factors:
    return block.scratch["factors"]


def find_components(blocks: Blocks, times: np.ndarray, rank: int, smooth: np.ndarray, seed: int) -> Summary:
    """Leave `Factors` on the blocks. The driver sees nothing larger than times by rank."""
    rank = min(rank, len(times) - 1, blocks.nodes)
    whole = len(times) <= 2 * (rank + 8)
    start = generator(seed, "components").normal(size=(len(times), rank + 8))
    directions = np.eye(len(times)) if whole else np.linalg.qr(start)[0]
    seen, readings = np.sum(blocks.map(_start, times), axis=0)
    gappy = readings < seen * len(times)
    filling = None
    for _ in range(_ITERATIONS_WITH_GAPS if gappy else 1 if whole else _ITERATIONS):
        product = np.sum(blocks.map(_multiply, times, directions, filling, gappy), axis=0)
        energies, rotation = (part[..., ::-1] for part in np.linalg.eigh(directions.T @ product))
        if gappy:
            # A few components fill the gaps, each shrunk by the noise that the next one shows. All of them would
            # only give back what the gaps held before.
            used = max(1, min(rank, len(times) // 3, seen // 3))
            shrunk = np.maximum(1 - energies[used] / np.maximum(energies[:used], 1e-300), 0)
            filling = (rotation[:, :used] * shrunk) @ (directions @ rotation[:, :used]).T
        leading = directions @ rotation
        directions = directions if whole else np.linalg.qr(product @ rotation)[0]
    kept = max(1, int((energies[:rank] > 1e-12 * energies[0]).sum()))
    sums, medians = zip(*blocks.map(_finish, times, leading[:, :kept], filling), strict=True)
    variance = float(np.sum(sums) / max(seen, 1))
    typical = float(np.median(np.concatenate(medians))) if seen else 0.0
    blocks.map(_doubt_sparse_nodes, len(times), typical)
    doubt = _extend(blocks, smooth, seen) if 0 < seen < blocks.nodes else 0.0
    return Summary(variance, typical or variance, int(blocks.nodes - seen), doubt)


def _start(block: Block, times: np.ndarray) -> tuple[int, int]:
    counts, mean = np.empty(len(block), dtype=np.int64), np.empty(len(block))
    for rows in chunks(len(block), len(times)):
        values = snapshots_of(block).values(rows, times)
        counts[rows] = (~np.isnan(values)).sum(axis=1)
        mean[rows] = np.nansum(values, axis=1) / np.maximum(counts[rows], 1)
    block.scratch["factors"] = Factors(counts, mean, np.empty((len(block), 0)), np.zeros(len(block)))
    return int(np.count_nonzero(counts)), int(counts.sum())


def _completed(block: Block, rows: slice, times: np.ndarray, filling: np.ndarray | None) -> np.ndarray:
    """The centred snapshots with their gaps filled. Updates the mean, and the variance that the filling lacks."""
    factors = factors_of(block)
    values = snapshots_of(block).values(rows, times) - factors.mean[rows, None]
    if (gaps := np.isnan(values)).any():
        guesses = 0 if filling is None else factors.loadings[rows] @ filling
        values = np.where(gaps, guesses, values)
        misses = ((values - guesses) ** 2).sum(axis=1) / np.maximum(factors.counts[rows], 1)
        factors.residual[rows] = misses * gaps.mean(axis=1)
        shift = values.mean(axis=1)
        factors.mean[rows] += shift
        values -= shift[:, None]
    return values


def _multiply(
    block: Block, times: np.ndarray, directions: np.ndarray, filling: np.ndarray | None, gappy: bool
) -> np.ndarray:
    product, loadings = np.zeros(directions.shape), np.empty((len(block), directions.shape[1] * gappy), np.float32)
    for rows in chunks(len(block), len(times), floats=2**18):
        values = _completed(block, rows, times, filling)
        seen = values if len(times) == directions.shape[1] else values @ directions  # square means the identity
        product += values.T @ seen
        if gappy:
            loadings[rows] = seen
    factors_of(block).loadings = loadings
    return product


def _finish(
    block: Block, times: np.ndarray, directions: np.ndarray, filling: np.ndarray | None
) -> tuple[float, np.ndarray]:
    factors, loadings = factors_of(block), np.empty((len(block), directions.shape[1]), np.float32)
    for rows in chunks(len(block), len(times), floats=2**18):
        values = _completed(block, rows, times, filling) / np.sqrt(len(times) - 1)
        loadings[rows] = seen = values @ directions
        factors.residual[rows] += np.maximum((values**2).sum(axis=1) - (seen**2).sum(axis=1), 0)
    factors.loadings = loadings
    variances = factors.variances()[factors.counts > 0]
    return variances.sum(), np.sort(variances)[:: len(block) // 256 + 1]


def _doubt_sparse_nodes(block: Block, times: int, typical: float) -> None:
    """A node with one or two readings only seems steady."""
    factors = factors_of(block)
    factors.residual += 2 * typical * (1 - factors.counts / times) / np.maximum(factors.counts, 1) ** 2


def _extend(blocks: Blocks, smooth: np.ndarray, seen: int) -> np.ndarray:
    """Give nodes without history the mean and loadings that the smooth prior interpolates from the others."""
    centre = np.sum(blocks.map(_sum_targets), axis=0) / seen
    gram, moments, energy = (
        np.sum(part, axis=0) for part in zip(*blocks.map(_regress, centre, len(smooth)), strict=True)
    )
    root = np.sqrt(smooth)[:, None]
    covariance = root * np.linalg.inv(np.eye(len(smooth)) + root * gram * root.T / OWN_VARIANCE) * root.T
    coefficients = covariance @ moments / OWN_VARIANCE
    own = max(energy - np.vdot(moments, coefficients), 0) / max(seen - 1, 1)
    covariance *= own / OWN_VARIANCE
    blocks.map(_interpolate, centre, coefficients, own, covariance)
    return covariance * (1 - seen / blocks.nodes)


def _targets(block: Block) -> np.ndarray:
    factors = factors_of(block)
    return np.column_stack([factors.mean, factors.loadings])[factors.counts > 0]


def _sum_targets(block: Block) -> np.ndarray:
    return _targets(block).sum(axis=0)


def _regress(block: Block, centre: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, float]:
    factors = factors_of(block)
    u, targets = block.u[factors.counts > 0, :k], _targets(block) - centre
    return u.T @ u, u.T @ targets, np.vdot(targets, targets) + factors.residual[factors.counts > 0].sum()


def _interpolate(
    block: Block, centre: np.ndarray, coefficients: np.ndarray, own: float, covariance: np.ndarray
) -> None:
    factors = factors_of(block)
    unseen = factors.counts == 0
    u = block.u[unseen, : len(coefficients)]
    targets = u @ coefficients + centre
    factors.mean[unseen], factors.loadings[unseen] = targets[:, 0], targets[:, 1:]
    factors.residual[unseen] = own + np.einsum("ij,ij->i", u @ covariance, u) * (1 - unseen.mean())
