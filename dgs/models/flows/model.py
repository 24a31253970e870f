"""Flows behind the model protocol. A signal that is not conserved gets the sparse model's own estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from dgs.core.errors import InputError, recorded_warnings, warn
from dgs.estimation.field import Field, Outlier
from dgs.estimation.readings import Readings, SignalRows, match_readings
from dgs.graph.lookup import ids_of, rows_of
from dgs.io.ids import one_array
from dgs.io.large_nodes import whole
from dgs.models.caveats import warn_of_outliers
from dgs.models.flows.centrality import centrality
from dgs.models.flows.field import reconciled
from dgs.models.flows.network import COLUMNS, Network, hold_links
from dgs.models.flows.picks import Undetermined
from dgs.models.flows.slack import FEW_READINGS, Slacks, choose_slacks
from dgs.models.gmrf.fit import fit_transformed
from dgs.models.gmrf.learned import Learned
from dgs.models.gmrf.model import GmrfModel
from dgs.models.gmrf.prior import Gmrf
from dgs.models.gmrf.selection.objective import GmrfSteering, PosteriorTrace
from dgs.models.memory import Demand, JobSize
from dgs.models.predictors import Predictors, encode
from dgs.models.protocol import NOISE, EstimationTask, ModelSettings, SelectionTask
from dgs.parallel.blocks import Block, Blocks
from dgs.selection.steering import Steering

_CENTRALITY = "route centrality"
_DRIVER_LINK_BYTES, _SIGNAL_BYTES = 1000, 16  # a factor and a run of draws; a mean and a deviation


@dataclass(frozen=True, eq=False)
class FlowsModel(GmrfModel):
    slacks: Slacks = field(default_factory=dict)  # if it has been learned

    @classmethod
    def memory(cls, size: JobSize) -> Demand:
        demand = super().memory(size)
        own, signals = _DRIVER_LINK_BYTES * size.nodes, _SIGNAL_BYTES * size.nodes * size.signals
        stages = [replace(s, in_blocks=s.in_blocks + signals, per_process=s.per_process + own) for s in demand.stages]
        return Demand(stages, "the flows model", "fewer signals or `model` gmrf")

    @classmethod
    def fit(cls, blocks: Blocks, settings: ModelSettings) -> Self:
        if settings.links is None:
            raise InputError("The flows model is for signals on links. Give --on edges, or leave out --model flows.")
        hold_links(blocks, settings.links)
        model = super().fit(blocks, replace(settings, history=None))
        if settings.history is None:
            return model
        readings, task = (
            match_readings(blocks, settings.history),
            EstimationTask(settings.predictors, settings.transform),
        )
        _, learned, slacks = model._unreconciled(blocks, Network.gather(blocks), readings, task)
        blocks.map(_drop_estimates)
        return replace(model, learned=learned, logarithms=settings.transform == "log", slacks=slacks)

    def steer(self, blocks: Blocks, task: SelectionTask) -> Steering:
        network = Network.gather(blocks)
        steering = super().steer(blocks, replace(task, predictors=self._as_learned(blocks, network, task.predictors)))
        assert isinstance(steering, GmrfSteering)
        if not network.incidence.shape[0] or (self.slacks and not _any_conserved(self.slacks)):
            return steering
        smooth = steering.objective or PosteriorTrace(blocks)
        return replace(steering, objective=Undetermined(blocks, smooth, network, self.prior.seed))

    def reconstruct(self, blocks: Blocks, table: SignalRows, task: EstimationTask) -> Field:
        readings, network = match_readings(blocks, table), Network.gather(blocks)
        estimate, _, slacks = self._unreconciled(blocks, network, readings, task)
        warn_of_outliers(estimate.outliers, task.drop_outliers)
        if _any_conserved(slacks):
            if task.drop_outliers:
                readings = _without(readings, estimate.outliers)
            slack = np.full(len(readings.names), np.nan)
            for name, columns in readings.families().items():
                slack[columns] = slacks[name]
            slack[np.isnan(readings.values).all(axis=0)] = np.nan
            estimate = reconciled(
                blocks, network, estimate, readings, slack, not self.prior.noise.stated, self.prior.seed
            )
        return replace(estimate, times=table.times, quantities=table.quantities)

    @property
    def description(self) -> str:
        return "what enters a junction leaves it, if the readings agree" + ", fitted to past signals" * self.is_learned

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"kind": "flows", "slacks": dict(self.slacks)}

    @classmethod
    def load(cls, fields: Mapping[str, Any], tables: Mapping[str, pa.Table]) -> Self:
        return replace(super().load(fields, tables), slacks=fields["slacks"])

    def _unreconciled(
        self, blocks: Blocks, network: Network, readings: Readings, task: EstimationTask
    ) -> tuple[Field, Mapping[str, Learned], Slacks]:
        """The sparse model's fit, and what it has learned. With a flow among the signals, it uses routes."""

        def fit(prior: Gmrf) -> tuple[Field, Mapping[str, Learned]]:
            estimate, normal = fit_transformed(blocks, prior, readings, task.transform, given, task.drop_outliers)
            normal.kept(blocks)
            return estimate, normal.learned

        if given := self._learned_under(task.transform):
            alone = next(iter(self.slacks.values())) if len(self.slacks) == 1 else None
            slacks: Slacks = {name: self.slacks.get(name, alone) for name in readings.families()}
            return *fit(self.prior.with_predictors(blocks, self._as_learned(blocks, network, task.predictors))), slacks
        with recorded_warnings(silent=True) as warnings:
            estimate, learned = fit(prior := self.prior.with_predictors(blocks, task.predictors))
            used = _without(readings, estimate.outliers) if task.drop_outliers else readings
            slacks = choose_slacks(blocks, network, prior, used, estimate, learned, task.transform)
        if _any_conserved(slacks) and len(readings.rows) >= FEW_READINGS:
            return *fit(prior.with_predictors(blocks, self._with_routes(blocks, network, task.predictors))), slacks
        for message in warnings:
            warn(message)
        return estimate, learned, slacks

    def _as_learned(self, blocks: Blocks, network: Network, predictors: Predictors | None) -> Predictors | None:
        used = any(_CENTRALITY in each.predictors for each in self.learned.values())
        return self._with_routes(blocks, network, predictors) if used else predictors

    def _with_routes(self, blocks: Blocks, network: Network, others: Predictors | None) -> Predictors | None:
        nodes = pa.table({"node": ids_of(blocks, np.arange(blocks.nodes))}) if others is None else whole(others.nodes)
        routes = np.append(centrality(network, self.prior.seed), np.nan)[rows_of(blocks, one_array(nodes["node"]))]
        kept = [name for name in nodes.column_names if name != _CENTRALITY]
        nodes = nodes.select(kept).append_column(_CENTRALITY, [pa.array(routes, from_pandas=True)])
        with recorded_warnings(silent=True):  # of a constant predictor, which the user did not give
            own = encode(nodes, {_CENTRALITY: "number"})
        if own is None or others is None:
            return own or others
        return Predictors(others.terms + own.terms, nodes, others.encoders + own.encoders)


def _any_conserved(slacks: Slacks) -> bool:
    return any(slack is not None for slack in slacks.values())


def _without(readings: Readings, outliers: Sequence[Outlier]) -> Readings:
    values, rows = readings.values.copy(), {node: row for row, node in enumerate(readings.ids.to_pylist())}
    for each in outliers:
        values[rows[each.node], readings.names.index(each.signal)] = np.nan
    return replace(readings, values=values)


def _drop_estimates(block: Block) -> None:
    block.columns = {name: values for name, values in block.columns.items() if name in (NOISE, *COLUMNS)}
