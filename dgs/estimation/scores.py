"""A reconstruction's error at the unmeasured nodes, from the readings that were held out, beside that of their mean.

Those readings are not placed like the unmeasured nodes. So their squared errors are carried over in proportion to the
posterior variances, which is the ratio estimator of Cochran, Sampling Techniques, 3rd edition (1977), chapter 6.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dgs.core.formatting import format_list, with_range
from dgs.estimation.excess import Excess
from dgs.estimation.field import ALL, Field, HeldOut, Score
from dgs.estimation.readings import Measured, Readings
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.picks import MODEL_ERROR

_VALUES_PER_BLOCK = 2**20  # of the variances that are averaged
_LITTLE_GAIN = 0.9  # of the plain mean's error


def scored(blocks: Blocks, field: Field, readings: Readings) -> Field:
    if (held_out := field.held_out) is None:
        return field
    field = replace(field, held_out=None)
    variances, counts = np.sum(blocks.map(_unmeasured, field, Measured.of(readings)), axis=0)
    scores = []
    for name, columns in readings.families().items():
        part = HeldOut(*(np.broadcast_to(each, held_out.mean.shape)[:, columns] for each in vars(held_out).values()))
        values = readings.values[:, columns]
        errors, plain = field.difference(values, part.mean, columns), _errors_of_mean(field, values, columns)
        if (np.isfinite(errors) & (part.std > 0) & (part.weight > 0)).sum() > 1:
            rmse, low, high = _carried(errors, part, variances[columns].sum(), counts[columns].sum())
            # If the readings that were set aside are right, other nodes may be as far off.
            aside = np.nansum(errors[np.isnan(part.std)] ** 2) / (~np.isnan(values)).sum()
            figures = rmse, low, float(np.sqrt(high**2 + aside))
            count = round(counts[columns].sum()) or int(np.isfinite(errors).sum())
            scores.append(Score(name, *figures, float(np.sqrt(np.nanmean(plain**2))), count))
    return replace(field, **pooled(scores))


def pooled(scores: Sequence[Score]) -> dict[str, Any]:
    """The keywords of a field with these scores."""
    if not scores:
        return {}
    rmse, low, high, baseline = (_pooled(scores, name) for name in ("rmse", "low", "high", "baseline"))
    return {"scores": scores, "held_out_rmse": rmse, "held_out_range": (low, high), "baseline_rmse": baseline}


def excess_of(blocks: Blocks, field: Field, readings: Readings) -> Excess | None:
    """Of a field of one quantity: its stated error over the root of its mean variance at the unmeasured nodes."""
    variances, counts = np.sum(blocks.map(_unmeasured, field, Measured.of(readings)), axis=0)
    for score in scored(blocks, field, readings).scores if variances.any() else ():
        return Excess(
            *(np.array([score.rmse, score.low, score.high]) * np.sqrt(counts.sum() / variances.sum())).tolist()
        )
    return None


def in_words(scores: Sequence[Score]) -> dict[str, str]:
    """Lines for the user, by their headings."""
    if not scores:
        return {}

    def figures(score: Score) -> str:
        text = f"{with_range(score.rmse, (score.low, score.high))}, against {score.baseline:.4g} for the plain mean"
        return f"{score.signal} {text}" if scores[1:] else text

    lines = {"held-out error": format_list(scores, spell=figures)}
    if weak := [score.signal for score in scores if score.rmse > _LITTLE_GAIN * score.baseline]:
        which = f" for {format_list(weak)}" if scores[1:] else ""
        lines["note"] = f"the graph adds little{which}: the readings' plain mean would do about as well"
    return lines


def doubt_of(field: Field) -> tuple[float, float] | None:
    """The logarithms of the factors that its held-out error may be too high and too low by."""
    if not field.held_out_range or not (rmse := field.held_out_rmse):
        return None
    return float(np.log(rmse / field.held_out_range[0])), float(np.log(field.held_out_range[1] / rmse))


def _pooled(scores: Sequence[Score], name: str) -> float:
    return float(np.sqrt(np.average([getattr(s, name) ** 2 for s in scores], weights=[s.count for s in scores])))


def _carried(errors: np.ndarray, held_out: HeldOut, variance: float, count: float) -> tuple[float, float, float]:
    """The error and its range, at `count` nodes whose variances add up to `variance`."""
    used = np.isfinite(errors) & (held_out.std > 0) & (held_out.weight > 0)
    weight, independence = np.asarray(held_out.weight)[used], np.asarray(held_out.independence)[used]
    found, expected = weight * errors[used] ** 2, weight * held_out.std[used] ** 2
    among_readings = expected.sum() / weight.sum()
    mean_variance = variance / count if count else among_readings
    doubt = 2 / max(count, 1) + (MODEL_ERROR * np.log(max(mean_variance / among_readings, 1e-12))) ** 2
    excess = Excess.of(found, expected, [np.nonzero(used)[0]], independence, doubt)  # a node's snapshots go together
    rmse, low, high = (np.sqrt(mean_variance) * excess.figures).tolist()
    return rmse, low, high


def _errors_of_mean(field: Field, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each reading's, from the mean of the others."""
    others = (~np.isnan(values)).sum(axis=0) - 1
    return field.difference(
        values, (np.nansum(values, axis=0) - values) / np.where(others > 0, others, np.nan), columns
    )


def _unmeasured(block: Block, field: Field, measured: Measured) -> np.ndarray:
    """For each signal: the sum of the variances there, and the number of nodes."""
    unmeasured = ~measured.at(block, ALL, ALL)
    candidates = np.flatnonzero(unmeasured.any(axis=1))
    rows = candidates[:: max(len(candidates) // max(_VALUES_PER_BLOCK // len(field.names), 256), 1)]
    variances = np.where(unmeasured[rows], field.std(block, rows=rows) ** 2, np.nan)
    return (
        np.array([np.nansum(variances, axis=0), np.isfinite(variances).sum(axis=0)])
        * len(candidates)
        / max(len(rows), 1)
    )
