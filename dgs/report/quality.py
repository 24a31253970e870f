"""What the model says of the picks: the error left at each node, and the error against m beside random placement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgs.core.seeds import generator
from dgs.graph.lookup import rows_of
from dgs.models.protocol import Model, Posterior
from dgs.parallel.blocks import Block, Blocks
from dgs.report.bounds import lower_bounds
from dgs.store.run import Record

_MAX_SIZES, _MAX_DRAWS = 40, 21
_MULTIPLICATIONS = 1.5e11  # for all random placements together
_SOLVED_SIZES = (1 / 16, 1 / 4, 1, 1.5, 3)  # as multiples of m, where each costs a solve on the whole graph


@dataclass(frozen=True, eq=False)
class Quality:
    """Curves map m to Tr Σ. All nodes count equally, and only the picks keep the run's constraints."""

    rows: np.ndarray  # of the picks
    std: np.ndarray  # by row
    prior_mse: float  # Tr Σ with no readings
    picked: dict[int, float]
    random: dict[int, np.ndarray]  # a value for each draw
    bound: dict[int, float]
    in_band: bool  # whether Tr Σ counts only the error in the span of a basis
    constrained: bool
    weighted: bool  # whether the picks were made for nodes of unequal importance

    def random_match(self) -> int | None:
        """About how many random nodes do as well as the picks; None if more than were tried."""
        sizes = [size for size in self.random if size]
        medians = np.minimum.accumulate([np.median(self.random[size]) for size in sizes])  # estimates need not fall
        if medians[-1] > (goal := self.picked[len(self.rows)] * (1 + 1e-9)):
            return None
        return int(np.ceil(np.exp(np.interp(-np.log(goal), -np.log(medians), np.log(sizes))) - 1e-3))


def assess(blocks: Blocks, record: Record, rows: np.ndarray) -> Quality:
    """`rows` are those of the run's picks, in order."""
    model, summary, m = record.model, record.summary, len(rows)
    assert model is not None and record.samples is not None
    # A run stores neither its importances nor its constraints, so its own figures compare only if it had none.
    weighted, constrained = summary.get("importance") is not None, _is_constrained(summary)
    read = _read_rows(blocks, record)
    steered = record.selection is not None and record.selection.in_signal_units
    weighted |= steered  # its own figures are in other units than the model's
    bound = {} if weighted or constrained else {m: summary["mse_lower_bound"]}
    last = min(
        3 * m, blocks.nodes - len(read)
    )  # random placement goes on, to show how many random nodes the picks are worth
    if model.needs_edges:
        sizes = sorted({min(int(np.ceil(factor * m)), last) for factor in _SOLVED_SIZES})
        random = _random_curve(blocks, model, read, sizes, 1, summary["seed"])
        if weighted:
            picked = _curve(blocks, model, read, rows, [0, *(size for size in sizes if size <= m)])
            prior_mse = picked.pop(0)
        else:
            mse = record.samples["mse"].to_numpy()
            picked = {size: float(mse[size - 1]) for size in map(round, np.geomspace(sizes[0], m, _MAX_SIZES))}
            prior_mse = float(mse[0]) + record.samples["gain"][0].as_py()
    else:
        cost = 4 * ((record.k or 0) + model.learned_columns) ** 3  # of one size
        picked = _curve(blocks, model, read, rows, _sizes(m, _MULTIPLICATIONS / cost))
        prior_mse, evaluations = picked[0], _MULTIPLICATIONS / (cost + 1e8)
        sizes = sorted({m, *_sizes(last, evaluations / _MAX_DRAWS)})
        draws = int(np.clip(evaluations / len(sizes), 3, _MAX_DRAWS))
        random = _random_curve(blocks, model, read, sizes, draws, summary["seed"])
    if not len(read):
        bound = lower_bounds(blocks, model, rows, [size for size in picked if size], bound)
    std = np.concatenate(blocks.map(_std, model.condition(blocks, np.concatenate([read, rows]))))
    if steered:
        std *= summary["rmse"] / np.sqrt(np.mean(std**2))
    return Quality(rows, std, prior_mse, picked, random, bound, not model.needs_edges, constrained, weighted)


def _read_rows(blocks: Blocks, record: Record) -> np.ndarray:
    """Of the nodes that were read before the run's picks."""
    if record.selection is None or record.selection.readings is None:
        return np.empty(0, dtype=np.int64)
    return rows_of(blocks, record.selection.readings["node"].combine_chunks())


def _is_constrained(summary: dict[str, Any]) -> bool:
    given = any(summary.get(name) is not None for name in ("require", "forbid", "budget", "quota"))
    return given or (summary.get("spacing") or 1) > 1


def _sizes(last: int, affordable: float) -> list[int]:
    """From 0 to `last`, closer together at first, where the error falls fastest."""
    count = int(np.clip(affordable, 4, _MAX_SIZES))
    return list(range(last + 1)) if last <= count else sorted({0, *map(round, np.linspace(1, last**0.5, count) ** 2)})


def _curve(blocks: Blocks, model: Model, read: np.ndarray, rows: np.ndarray, sizes: list[int]) -> dict[int, float]:
    curve = model.mse_curve(blocks, np.concatenate([read, rows]), [len(read) + size for size in sizes])
    return dict(zip(sizes, curve.tolist(), strict=True))


def _random_curve(
    blocks: Blocks, model: Model, read: np.ndarray, sizes: list[int], draws: int, seed: int
) -> dict[int, np.ndarray]:
    count = len(read) + sizes[-1]
    placements = (generator(seed, "rival", draw).choice(blocks.nodes, count, False) for draw in range(draws))
    curves = [_curve(blocks, model, read, rows[~np.isin(rows, read)], sizes) for rows in placements]
    return {size: np.array([curve[size] for curve in curves]) for size in sizes}


def _std(block: Block, posterior: Posterior) -> np.ndarray:
    return np.sqrt(posterior.variance(block))
