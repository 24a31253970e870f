"""Principal components of the history, by subspace iteration over time, with gaps imputed as the components form.

Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Review 53 (2011). The imputation is the
regularised iterative PCA of Josse and Husson, "Handling missing values in exploratory multivariate data analysis
methods", Journal de la SFdS 153 (2012).
"""

from dataclasses import dataclass

import numpy as np

from dgs.core.seeds import generator
from dgs.models.spectral.priors import NUGGET_VARIANCE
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
class PcaStatistics:
    mean_variance: float  # over the nodes
    median_variance: float
    unobserved: int  # nodes without any reading
    imputation_covariance: np.ndarray | float  # what they add to the covariance of the graph's coefficients


def factors_of(block: Block) -> Factors:
    return block.state[Factors]


def principal_components(blocks: Blocks, times: np.ndarray, rank: int, smooth: np.ndarray, seed: int) -> PcaStatistics:
    """Leave `Factors` on the blocks. The driver sees nothing larger than times by rank."""
    rank = min(rank, len(times) - 1, blocks.nodes)
    exact = len(times) <= 2 * (rank + 8)
    start = generator(seed, "components").normal(size=(len(times), rank + 8))
    directions = np.eye(len(times)) if exact else np.linalg.qr(start)[0]
    observed, readings = np.sum(blocks.map(_start, times), axis=0)
    has_gaps = readings < observed * len(times)
    imputation = None
    for _ in range(_ITERATIONS_WITH_GAPS if has_gaps else 1 if exact else _ITERATIONS):
        product = np.sum(blocks.map(_multiply, times, directions, imputation, has_gaps), axis=0)
        eigenvalues, rotation = (part[..., ::-1] for part in np.linalg.eigh(directions.T @ product))
        if has_gaps:
            # A few components fill the gaps, each shrunk by the noise that the next one shows. All of them would
            # only give back what the gaps held before.
            used = max(1, min(rank, len(times) // 3, observed // 3))
            shrunk = np.maximum(1 - eigenvalues[used] / np.maximum(eigenvalues[:used], 1e-300), 0)
            imputation = (rotation[:, :used] * shrunk) @ (directions @ rotation[:, :used]).T
        leading = directions @ rotation
        directions = directions if exact else np.linalg.qr(product @ rotation)[0]
    numerical_rank = max(1, int((eigenvalues[:rank] > 1e-12 * eigenvalues[0]).sum()))
    sums, medians = zip(*blocks.map(_finish, times, leading[:, :numerical_rank], imputation), strict=True)
    variance = float(np.sum(sums) / max(observed, 1))
    median_variance = float(np.median(np.concatenate(medians))) if observed else 0.0
    blocks.map(_inflate_sparse_nodes, len(times), median_variance)
    imputation_covariance = _krige_unobserved(blocks, smooth, observed) if 0 < observed < blocks.nodes else 0.0
    return PcaStatistics(variance, median_variance or variance, int(blocks.nodes - observed), imputation_covariance)


def _start(block: Block, times: np.ndarray) -> tuple[int, int]:
    counts, mean = np.empty(len(block), dtype=np.int64), np.empty(len(block))
    for rows in chunks(len(block), len(times)):
        values = snapshots_of(block).values(rows, times)
        counts[rows] = (~np.isnan(values)).sum(axis=1)
        mean[rows] = np.nansum(values, axis=1) / np.maximum(counts[rows], 1)
    block.state.put(Factors(counts, mean, np.empty((len(block), 0)), np.zeros(len(block))))
    return int(np.count_nonzero(counts)), int(counts.sum())


def _completed(block: Block, rows: slice, times: np.ndarray, imputation: np.ndarray | None) -> np.ndarray:
    """The centred snapshots with their gaps filled. Updates the mean, and the variance that the imputation lacks."""
    factors = factors_of(block)
    values = snapshots_of(block).values(rows, times) - factors.mean[rows, None]
    if (gaps := np.isnan(values)).any():
        imputed = 0 if imputation is None else factors.loadings[rows] @ imputation
        values = np.where(gaps, imputed, values)
        mean_squares = ((values - imputed) ** 2).sum(axis=1) / np.maximum(factors.counts[rows], 1)
        factors.residual[rows] = mean_squares * gaps.mean(axis=1)
        shift = values.mean(axis=1)
        factors.mean[rows] += shift
        values -= shift[:, None]
    return values


def _multiply(
    block: Block, times: np.ndarray, directions: np.ndarray, imputation: np.ndarray | None, has_gaps: bool
) -> np.ndarray:
    product, loadings = np.zeros(directions.shape), np.empty((len(block), directions.shape[1] * has_gaps), np.float32)
    for rows in chunks(len(block), len(times), floats=2**18):
        values = _completed(block, rows, times, imputation)
        projected = values if len(times) == directions.shape[1] else values @ directions  # square means the identity
        product += values.T @ projected
        if has_gaps:
            loadings[rows] = projected
    factors_of(block).loadings = loadings
    return product


def _finish(
    block: Block, times: np.ndarray, directions: np.ndarray, imputation: np.ndarray | None
) -> tuple[float, np.ndarray]:
    factors, loadings = factors_of(block), np.empty((len(block), directions.shape[1]), np.float32)
    for rows in chunks(len(block), len(times), floats=2**18):
        values = _completed(block, rows, times, imputation) / np.sqrt(len(times) - 1)
        loadings[rows] = projected = values @ directions
        factors.residual[rows] += np.maximum((values**2).sum(axis=1) - (projected**2).sum(axis=1), 0)
    factors.loadings = loadings
    variances = factors.variances()[factors.counts > 0]
    return variances.sum(), np.sort(variances)[:: len(block) // 256 + 1]


def _inflate_sparse_nodes(block: Block, times: int, median_variance: float) -> None:
    """A node with one or two readings only seems steady."""
    factors = factors_of(block)
    factors.residual += 2 * median_variance * (1 - factors.counts / times) / np.maximum(factors.counts, 1) ** 2


def _krige_unobserved(blocks: Blocks, smooth: np.ndarray, observed: int) -> np.ndarray:
    """Give nodes without history the mean and loadings that the smooth prior interpolates from the others."""
    centre = np.sum(blocks.map(_sum_targets), axis=0) / observed
    gram, moments, sum_of_squares = (
        np.sum(part, axis=0) for part in zip(*blocks.map(_regress, centre, len(smooth)), strict=True)
    )
    deviations = np.sqrt(smooth)[:, None]
    precision = np.eye(len(smooth)) + deviations * gram * deviations.T / NUGGET_VARIANCE
    covariance = deviations * np.linalg.inv(precision) * deviations.T
    coefficients = covariance @ moments / NUGGET_VARIANCE
    nugget = max(sum_of_squares - np.vdot(moments, coefficients), 0) / max(observed - 1, 1)
    covariance *= nugget / NUGGET_VARIANCE
    blocks.map(_interpolate, centre, coefficients, nugget, covariance)
    return covariance * (1 - observed / blocks.nodes)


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
    block: Block, centre: np.ndarray, coefficients: np.ndarray, nugget: float, covariance: np.ndarray
) -> None:
    factors = factors_of(block)
    unobserved = factors.counts == 0
    u = block.u[unobserved, : len(coefficients)]
    targets = u @ coefficients + centre
    factors.mean[unobserved], factors.loadings[unobserved] = targets[:, 0], targets[:, 1:]
    factors.residual[unobserved] = nugget + np.einsum("ij,ij->i", u @ covariance, u) * (1 - unobserved.mean())
