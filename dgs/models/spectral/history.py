"""A model learned from past snapshots: low rank plus diagonal, on the graph's basis joined with learned vectors."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.models.spectral.model import SpectralModel, SpectralSettings
from dgs.models.spectral.pca import Summary, factors_of, find_components
from dgs.models.spectral.priors import NOISE_VARIANCE, OWN_VARIANCE
from dgs.models.spectral.shrinkage import Blend
from dgs.models.spectral.validation import FEWEST_SNAPSHOTS, choose_blend, make_folds, sample_rows
from dgs.parallel.blocks import Block, Blocks, chunks

_LOADING_ENTRIES = 200_000_000


@dataclass(frozen=True, eq=False)
class _Lesson:
    """How a model was learned, so that it can be learned again without some snapshots."""

    times: np.ndarray
    rank: int
    smooth: np.ndarray
    seed: int
    blend: Blend


def learn_model(
    blocks: Blocks, times: np.ndarray, smooth: np.ndarray, m: int, settings: SpectralSettings
) -> SpectralModel:
    """From these `times` of the history that the blocks hold. `smooth` is the graph's prior."""
    k, seed = len(smooth), settings.seed
    rank = max(16, min(4 * m, 512, _LOADING_ENTRIES // blocks.nodes))
    progress(f"learning from {len(times):,} snapshots")
    summary = find_components(blocks, times, rank, smooth, seed)
    if summary.variance == 0:
        raise InputError("No node's readings ever change in --history, so there is nothing to learn. Leave it out.")
    blend, factor = Blend(), (len(times) + 1) / (len(times) - 1)
    if len(times) >= FEWEST_SNAPSHOTS:
        blend, factor = choose_blend(make_folds(blocks, sample_rows(blocks, seed), times, rank, smooth, seed), m)
    progress(f"the graph's share of the covariance is {blend.share:g}")
    _warn(len(times), m, summary, blend)
    coordinates = _join(blocks, blend, smooth, summary)
    prior = coordinates @ coordinates.T
    prior[:k, :k] += np.diag(blend.graph(smooth, summary)) + summary.doubt
    noise_given = settings.noise is not None or settings.noise_variance is not None
    noise = settings.noise_variance or NOISE_VARIANCE
    blocks.map(_set_columns, _Lesson(times, rank, smooth, seed, blend), factor, noise if noise_given else None)
    facts = {"snapshots": len(times), "learned_vectors": len(prior) - k, "blend": asdict(blend), "calibration": factor}
    return SpectralModel("history", factor * prior, k, noise, diagnostics=facts)


def held_out_error(blocks: Blocks, model: SpectralModel, picks: np.ndarray) -> float | None:
    """The picks' RMSE over all nodes, on snapshots that the covariance was not learned from.

    None unless the blocks still hold the history and most picks have some.
    """
    lesson = blocks.map(_lesson)[0] if model.kind == "history" else None
    if lesson is None or len(lesson.times) < FEWEST_SNAPSHOTS:
        return None
    rows = np.union1d(sample_rows(blocks, lesson.seed), picks)
    folds = make_folds(blocks, rows, lesson.times, lesson.rank, lesson.smooth, lesson.seed)
    sensors = np.searchsorted(rows, picks)
    if not folds or (factors_of(folds[0].block).counts[sensors] == 0).mean() > 0.5:
        return None
    errors = np.concatenate([fold.errors(lesson.blend, sensors) for fold in folds])
    return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1) * (1 - len(picks) / blocks.nodes)))


def _lesson(block: Block) -> _Lesson | None:
    return block.scratch.get("lesson") if block.index == 0 and "history" in block.scratch else None


def _warn(snapshots: int, m: int, summary: Summary, blend: Blend) -> None:
    if snapshots < (wanted := max(30, 2 * m)):
        warn(
            f"{snapshots} snapshots of history are too few to trust for {m} sensors: the graph supplies"
            f" {blend.share:.0%} of the covariance, and the predicted error may be too low. Give {wanted} or more,"
            " spread over the conditions that matter."
        )
    if summary.unseen:
        warn(
            f"There is no history for {summary.unseen:,} of the nodes, so theirs is interpolated over the graph. Add"
            " them to --history, or check its node ids."
        )


def _join(blocks: Blocks, blend: Blend, smooth: np.ndarray, summary: Summary) -> np.ndarray:
    """Widen the basis to span the learned features too, and return their coordinates in it."""
    k, recipe = len(smooth), (blend, smooth, summary)
    inside = np.sum(blocks.map(_project, recipe), axis=0)
    energies, axes = np.linalg.eigh(np.sum(blocks.map(_gram_outside, recipe, inside), axis=0))
    kept = np.flatnonzero(energies > 1e-11 * (energies.sum() + np.vdot(inside, inside)))[::-1]
    lengths, axes = np.sqrt(energies[kept]), axes[:, kept]
    gram = np.sum(blocks.map(_widen, recipe, inside, axes / lengths), axis=0)
    # Weak directions come out less than orthonormal; a second round of Cholesky QR repairs them.
    overlap, outside = gram[:k], lengths[:, None] * axes.T
    factor = np.linalg.cholesky(gram[k:] - overlap.T @ overlap).T
    blocks.map(_straighten, np.vstack([-overlap, np.eye(len(kept))]) @ np.linalg.inv(factor))
    return np.vstack([inside + overlap @ outside, factor @ outside])


_Recipe = tuple[Blend, np.ndarray, Summary]


def _pieces(block: Block, recipe: _Recipe) -> Iterator[tuple[slice, np.ndarray]]:
    blend, smooth, summary = recipe
    for rows in list(chunks(len(block), 64)) or [slice(0)]:
        yield rows, blend.learned(block, rows, smooth, summary)


def _project(block: Block, recipe: _Recipe) -> np.ndarray:
    return np.asarray(sum(block.u[rows].T @ learned for rows, learned in _pieces(block, recipe)))


def _gram_outside(block: Block, recipe: _Recipe, inside: np.ndarray) -> np.ndarray:
    parts = (learned - block.u[rows] @ inside for rows, learned in _pieces(block, recipe))
    return np.asarray(sum(part.T @ part for part in parts))


def _widen(block: Block, recipe: _Recipe, inside: np.ndarray, axes: np.ndarray) -> np.ndarray:
    k = block.u.shape[1]
    joined = np.empty((len(block), k + axes.shape[1]))
    for rows, learned in _pieces(block, recipe):
        joined[rows, :k], joined[rows, k:] = block.u[rows], (learned - block.u[rows] @ inside) @ axes
    block.u = joined
    # The loadings are as large as the new columns, and only their part of each variance is needed from here on.
    factors = factors_of(block)
    block.scratch["factors"] = (factors.mean, recipe[0].scatter(block, recipe[2]))
    return joined.T @ joined[:, k:]


def _straighten(block: Block, transform: np.ndarray) -> None:
    for rows in chunks(len(block), 64):
        block.u[rows, len(transform) - transform.shape[1] :] = block.u[rows] @ transform


def _set_columns(block: Block, lesson: _Lesson, factor: float, noise: float | None) -> None:
    """History shows only the sum of a node's own variance and its noise. A noise that the user gives is kept."""
    mean, scatter = block.scratch.pop("factors")
    scatter = factor * scatter
    if noise is None:
        block.columns["noise"] = scatter * NOISE_VARIANCE / (NOISE_VARIANCE + OWN_VARIANCE)
    block.columns |= {"mean": mean, "own": np.maximum(scatter - block.columns.get("noise", noise), 0)}
    block.scratch["lesson"] = lesson
