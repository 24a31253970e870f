"""What the model says of the picks: the error left at each node, and the error against m beside its rivals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgs.core.seeds import generator
from dgs.graph.lookup import local_indices
from dgs.models.spectral.model import SpectralModel
from dgs.models.spectral.posterior import CoefficientPosterior
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.build import build_problem
from dgs.selection.problem import Problem
from dgs.selection.settings import Constraints, SelectionSettings
from dgs.selection.spectral.candidates import Candidates
from dgs.selection.spectral.certificate import lower_bound

_POINTS = 40
_WORK = 1.5e11  # multiplications for the random designs, and as many for the bounds


@dataclass(frozen=True, eq=False)
class Quality:
    """Curves map m to Tr Σ. All nodes count equally, and the rivals are free of the run's constraints."""

    rows: np.ndarray  # of the picks
    std: np.ndarray  # by row
    unmeasured: float  # Tr W
    picked: dict[int, float]
    random: dict[int, np.ndarray]  # a value for each draw
    bound: dict[int, float]

    def random_match(self) -> int | None:
        """About how many random nodes do as well as the picks; None if more than were tried."""
        m, sizes = len(self.rows), np.array(list(self.random))
        medians = np.array([np.median(values) for values in self.random.values()])
        if medians[-1] > (goal := self.picked[m] * (1 + 1e-9)):
            return None
        return int(np.ceil(np.interp(-np.log(goal), -np.log(medians), sizes) - 1e-3))


def is_constrained(summary: dict[str, Any]) -> bool:
    return summary["spacing"] > 1 or any(summary[name] is not None for name in ("require", "forbid", "budget", "quota"))


def assess(blocks: Blocks, model: SpectralModel, rows: np.ndarray, summary: dict[str, Any]) -> Quality:
    m = len(rows)
    problem = build_problem(blocks, model, SelectionSettings(m), Constraints())
    picks, width = problem.fetch(rows), len(model.prior)
    # A stored figure holds here too, unless the run had weights or constraints, which it does not store.
    weighted = summary["importance"] is not None
    sizes = _sizes(m, int(np.clip(_WORK / (4 * width**3), 4, _POINTS)))
    picked = dict(zip(sizes, _errors(problem.prior, picks, sizes), strict=True))
    bound = {} if weighted or is_constrained(summary) else {m: summary["mse_lower_bound"]}
    affordable = int(np.clip(_WORK / (width**2 * (8 * blocks.nodes + 1_500_000)), 0, 3))
    for size in [m, *(sizes[len(sizes) * step // (affordable + 1)] for step in range(affordable))]:
        if size not in bound:
            bound[size] = lower_bound(problem, picks[:size], size)
    std = np.concatenate(blocks.map(_std, model, problem.after(picks), rows))
    random = _at_random(problem, m, summary["seed"])
    return Quality(rows, std, problem.prior.mse, picked, random, dict(sorted(bound.items())))


def _sizes(last: int, count: int) -> list[int]:
    """From 1 to `last`, closer together at first, where the error falls fastest."""
    return list(range(1, last + 1)) if last <= count else sorted({*map(round, np.linspace(1, last**0.5, count) ** 2)})


def _errors(posterior: CoefficientPosterior, nodes: Candidates, sizes: list[int]) -> list[float]:
    errors = []
    for start, stop in zip([0, *sizes], sizes, strict=False):
        posterior = posterior.given(nodes.u[start:stop], nodes.noise[start:stop])
        errors.append(posterior.mse)
    return errors


def _at_random(problem: Problem, m: int, seed: int) -> dict[int, np.ndarray]:
    """They go on to 3m, to show how many random nodes the picks are worth."""
    nodes, width = problem.blocks.nodes, len(problem.prior.root)
    designs = _WORK / (4 * width**3 + 1e8)
    sizes = sorted({m, *_sizes(min(3 * m, nodes), int(np.clip(designs / 21, 4, _POINTS)))})
    errors = [
        _errors(problem.prior, problem.fetch(generator(seed, "rival", draw).choice(nodes, sizes[-1], False)), sizes)
        for draw in range(int(np.clip(designs / len(sizes), 3, 21)))
    ]
    return dict(zip(sizes, np.transpose(errors), strict=True))


def _std(block: Block, model: SpectralModel, posterior: CoefficientPosterior, rows: np.ndarray) -> np.ndarray:
    variances = posterior.forms(block.u)[1] + model.column(block, "own")
    if not model.bandlimited:  # a measured node returns its reading
        variances[local_indices(block, rows)] = model.column(block, "noise")[local_indices(block, rows)]
    return np.sqrt(variances)
