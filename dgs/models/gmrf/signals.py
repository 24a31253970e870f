"""The readings of one quantity as the sparse model fits them, and the units in which its parameters are searched."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dgs.core.seeds import node_uniforms
from dgs.estimation.readings import Readings
from dgs.linalg.alignment import LANES
from dgs.models.gmrf.interpolation import Batch, interpolate
from dgs.models.gmrf.solver import solver_of
from dgs.models.gmrf.strata import strata_of, stratum_totals
from dgs.models.protocol import NOISE
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import Communicator
from dgs.parallel.partition import RowPartition

_LARGEST_WEIGHT = 5
_LEVEL_VARIANCE = 30  # of a component's level, over that of a left-out reading: a proper prior that hardly pulls


@dataclass(frozen=True)
class Noise:
    variance: float  # where the blocks have no column for it
    stated: bool  # by the user, so that it is in the signal's units


@dataclass(frozen=True)
class Parameters:
    """For τ = 1 and the Laplacian whose largest weight is 1."""

    a: float
    noise_ratio: float  # the variance of a typical reading's noise and nugget
    harmonic_variance: float  # of a reading given the others, under the precision L
    chance_of_rough: float = field(default=0, compare=False, repr=False)  # that a is 0, if it was found to be more

    def batch(self, rows: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Batch:
        """`weights` are the readings' precisions over that of a typical one, and 0 for a gap."""
        level_precision, count = 1 / (_LEVEL_VARIANCE * self.harmonic_variance), values.shape[1]
        return Batch(rows, values, weights / self.noise_ratio, np.full(count, self.a), np.full(count, level_precision))


@dataclass(frozen=True, eq=False)
class Signals:
    """Arrays have a row for each node that was read, and a column for each signal."""

    blocks: Blocks
    rows: np.ndarray
    readings: np.ndarray  # with NaN for a gap
    noise: Noise  # that of a typical reading
    relative_noise: np.ndarray
    components: np.ndarray
    component_sizes: np.ndarray
    degrees: np.ndarray
    weights: np.ndarray  # its stratum's fraction of the nodes, over that of the readings
    mean_degree: float  # of the graph
    precise: bool  # whether solves go to the tight tolerances
    factorised: bool  # whether they are direct

    @classmethod
    def of(cls, blocks: Blocks, readings: Readings, noise: Noise) -> "Signals":
        parts = blocks.workers.run(_describe, blocks.partition, readings.rows, noise.variance)
        described = map(np.concatenate, zip(*(part[0] for part in parts), strict=True))
        variances, components, component_sizes, degrees, strata = described
        sizes, mean_degree, *solver = parts[0][1]
        weights = np.minimum(sizes[strata] / blocks.nodes * len(strata) / np.bincount(strata)[strata], _LARGEST_WEIGHT)
        noise = replace(noise, variance=float(np.median(variances)))
        nodes = variances / noise.variance, components, component_sizes, degrees, weights
        return cls(blocks, readings.rows, readings.values, noise, *nodes, mean_degree, *solver)

    @property
    def count(self) -> int:
        return self.readings.shape[1]

    @cached_property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.readings)

    @cached_property
    def centre(self) -> np.ndarray:
        return mean_where(self.readings, self.known)

    @cached_property
    def spread(self) -> np.ndarray:
        deviations = np.where(self.known, self.readings - self.centre, 0)
        largest = abs(deviations).max(axis=0)
        largest[largest <= 1e-13 * abs(self.centre)] = 0  # what is left of equal readings is rounding
        return largest * np.sqrt(mean_where((deviations / np.where(largest > 0, largest, np.inf)) ** 2, self.known))

    @cached_property
    def values(self) -> np.ndarray:
        """Less the centre and over the spread; 0 for a gap."""
        return np.where(self.known, self.readings - self.centre, 0) / np.where(self.spread > 0, self.spread, np.inf)

    @cached_property
    def informative(self) -> np.ndarray:
        """A reading that is alone in its component has no neighbour to differ from. If all are, they count."""
        accompanied = self.known & (self.in_component(self.known) > 1)
        return np.where(accompanied.any(axis=0), accompanied, self.known)

    @property
    def unreached(self) -> np.ndarray:
        """For each signal, the number of nodes in components without a reading."""
        shares = self.known / np.maximum(self.in_component(self.known), 1)
        return np.round(self.blocks.nodes - self.component_sizes @ shares)

    @property
    def tolerance(self) -> float:
        """Of the posterior mean, relative to the signal's spread."""
        return 1e-8 if self.precise else 1e-4

    @property
    def rough_tolerance(self) -> float:
        """Of solves that only compare errors at the readings."""
        return 1e-4 if self.precise else 5e-3

    @cached_property
    def typical(self) -> np.ndarray:
        """Which readings a signal has that has neither many nor few."""
        counts = self.known.sum(axis=0)
        read = np.flatnonzero(counts)
        return self.known[:, read[np.argsort(counts[read], kind="stable")[len(read) // 2]]]

    def harmonic_variance(self) -> float:
        """The harmonic mean of the readings' leave-one-out variances, by Hutchinson's estimator of their precision."""
        rows, nodes, degree = self.rows[self.typical], self.blocks.nodes, self.mean_degree
        signs = np.column_stack([np.sign(node_uniforms(0, "spacing", rows, probe) - 0.5) for probe in range(LANES)])
        batch = Batch(rows, signs, np.full(signs.shape, degree), np.zeros(LANES), np.full(LANES, degree / nodes))
        # The noise is of the size of a node's own variance, so that the residuals are far above the solver's error.
        precision = degree * np.mean(signs * (signs - interpolate(self.blocks, batch, 1e-2)))
        return float(np.clip(1 / max(precision, 1e-300) - 1 / degree, 0.5 / degree, nodes / degree))

    def typical_eigenvalue(self, harmonic_variance: float) -> float:
        """Of L, for waves as long as the readings are apart. Between paths and grids, the factor runs from 4 to 12."""
        return min(8 * int(self.typical.sum()) / self.blocks.nodes, 1) / harmonic_variance

    def in_component(self, used: np.ndarray) -> np.ndarray:
        """For each reading and each column of `used`, how many of those are in its component."""
        labels, components = np.unique(self.components, return_inverse=True)
        counts = np.zeros((len(labels), used.shape[1]), dtype=int)
        np.add.at(counts, components, used)
        return counts[components]

    def by_gaps(self, which: np.ndarray) -> list[np.ndarray]:
        """These signals, in groups that have the same gaps."""
        groups: dict[bytes, list[int]] = {}
        for signal in which.tolist():
            groups.setdefault(self.known[:, signal].tobytes(), []).append(signal)
        return list(map(np.array, groups.values()))

    def without(self, dropped: np.ndarray) -> "Signals":
        return replace(self, readings=np.where(dropped, np.nan, self.readings))

    def batch(self, which: np.ndarray, parameters: Parameters, held_out: np.ndarray | bool = False) -> Batch:
        """A system for each of the signals `which`. They may repeat, and `held_out` has a column for each."""
        used = self.known[:, which] & ~np.asarray(held_out)
        return parameters.batch(self.rows, self.values[:, which], used / self.relative_noise[:, None])


def mean_where(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of each column; 0 if none is used."""
    return np.where(used, values, 0).sum(axis=0) / np.maximum(used.sum(axis=0), 1)


def _describe(
    comm: Communicator, partition: RowPartition, rows: np.ndarray, noise: float
) -> tuple[list[np.ndarray], tuple[np.ndarray, float, bool, bool]]:
    """What this process knows of the readings; and the sizes of the strata, the mean degree, and the kind of solves."""
    solver = solver_of(comm, partition)
    strata, read = strata_of(solver), solver.local(rows)[1]
    sizes, mean_degree = stratum_totals(solver, strata, np.ones(len(strata))), solver.sum(solver.degrees) / solver.nodes
    columns = solver.column(NOISE, noise), solver.components, solver.component_sizes, solver.degrees, strata
    return [column[read] for column in columns], (sizes, float(mean_degree) or 1.0, solver.precise, bool(solver.factor))
