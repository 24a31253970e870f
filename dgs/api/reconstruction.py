"""`dgs.reconstruct` and its result."""

import contextlib
import functools
import os
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.api import inputs
from dgs.api.labels import read_classes, with_labels
from dgs.api.model_choice import ModelChoice
from dgs.api.options import TEXT, WHERE, Options, with_options
from dgs.api.predictors import predictors_of, takes_logarithms
from dgs.api.results import ResultHandle, Run, Selection, open_selection
from dgs.api.text_options import memory_limit, readings_options
from dgs.api.unused import is_text, warn_of_unused
from dgs.core.errors import InputError, warn
from dgs.estimation.classes import ClassEstimator
from dgs.estimation.held import HeldEstimator
from dgs.estimation.least_squares import LeastSquares
from dgs.estimation.transform import LogEstimator, log_interval
from dgs.io.paths import is_path, resolve
from dgs.io.signals import read_signals
from dgs.io.tables.rasters import fits_grid
from dgs.io.values import read_matrix
from dgs.models.protocol import Estimator
from dgs.pipeline import dask_collections
from dgs.pipeline import reconstruct as pipeline
from dgs.pipeline.block_stores import BlockStore
from dgs.pipeline.job import open_job
from dgs.pipeline.load import unread_record
from dgs.pipeline.reconstruct import EstimatorSettings, SignalOutput
from dgs.pipeline.settings import GraphSource, ReadingsTable, RunSource, Source
from dgs.store import gis
from dgs.store.geometry import NodeGeometry, node_geometry
from dgs.store.output import Output, publish
from dgs.store.run import is_run
from dgs.store.signals import RECONSTRUCTION, Contents, SignalTable, column_names, in_id_order
from dgs.store.tables import is_csv, suffix_of

Path = str | os.PathLike[str]


class Reconstruction(ResultHandle):
    """Signals on every node, from `dgs.reconstruct`. Arrays and tables are computed when asked for, in sorted-id order.

    Attributes
    ----------
    nodes, values, std : numpy.ndarray
    names : list of str
    outliers : list
    parameters : list of dict
    amplification : numpy.ndarray or None
    classes, probabilities : numpy.ndarray
        Under `labels`.

    Examples
    --------
    >>> selection = dgs.sample(scipy.sparse.eye_array(10, k=1), m=3)
    >>> dgs.reconstruct(selection, [1.0, 2.0, 4.0]).to_arrow().column_names
    ['node', 'value']
    """

    def __init__(
        self,
        estimator: Estimator,
        store: BlockStore,
        count: int,
        single: bool,
        model: ModelChoice,
        geometry: NodeGeometry | None,
    ) -> None:
        super().__init__(store)
        self._geometry = geometry
        self._estimator, self._count, self._single, self._model = estimator, count, single, model

    @property
    def names(self) -> list[str]:
        """Of the signals, in the order of the columns of `values`."""
        return list(self._estimator.names)

    @property
    def outliers(self) -> list[Any]:
        """Readings that the others contradict, each with `node`, `signal`, `reading`, `expected` and `score`."""
        return list(self._estimator.outliers)

    @property
    def parameters(self) -> list[dict[str, Any]]:
        """What the gmrf model fitted to each signal: `a`, `noise_variance`, `mean` and `scale`. Otherwise empty."""
        fitted = self._estimator.logarithms if isinstance(self._estimator, LogEstimator) else self._estimator
        return [dict(each) for each in fitted.parameters] if isinstance(fitted, HeldEstimator) else []

    @property
    def amplification(self) -> np.ndarray | None:
        """Of the estimators without a prior, for each signal in the band: ‖error‖ is at most this times ‖noise‖."""
        return self._estimator.amplification.copy() if isinstance(self._estimator, LeastSquares) else None

    @property
    def nodes(self) -> np.ndarray:
        """All node ids, sorted."""
        return self._estimates[0].to_numpy(zero_copy_only=False)

    @property
    def values(self) -> np.ndarray:
        """N x signals; a vector if the readings were a vector, a Series or a dict."""
        values = self._estimates[1][:, 0] if self._single else self._estimates[1]
        return self._estimator.decoded(values) if isinstance(self._estimator, ClassEstimator) else values

    @property
    def classes(self) -> np.ndarray:
        """Under `labels`: the classes, sorted."""
        return self._classifier().classes.to_numpy(zero_copy_only=False)

    @functools.cached_property
    def probabilities(self) -> np.ndarray:
        """Under `labels`: N x classes, with rows that sum to 1."""
        return self._gather(SignalTable(self._classifier().probabilities))[1]

    @property
    def std(self) -> np.ndarray:
        """Standard deviations, in the shape of `values`."""
        return self._deviations[1][:, 0] if self._single else self._deviations[1]

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends, each in the shape of `values`. Under `transform="log"` neither is negative.

        Parameters
        ----------
        level : float, default 0.95
            The probability that a node's interval holds its true value.
        """
        if not 0 < level < 1:
            raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level}.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.std
        if isinstance(self._estimator, LogEstimator):
            return log_interval(self.values, reach, self._estimator.offsets)
        return self.values - reach, self.values + reach

    def to_arrow(self, *, std: bool = False) -> pa.Table:
        """`node`, and a column for each signal: its estimates or, with `std`, their standard deviations."""
        return SignalTable(self._estimator).table(*(self._deviations if std else self._estimates))

    def to_pandas(self, *, std: bool = False) -> Any:
        """`to_arrow` as a pandas DataFrame."""
        return self.to_arrow(std=std).to_pandas()

    def to_dask_array(self, *, std: bool = False) -> Any:
        """`values`, or `std`, as a lazy Dask array. Its tasks compute the rows block by block. It needs pandas.

        Examples
        --------
        >>> signal = dgs.reconstruct(dgs.sample(scipy.sparse.eye_array(10, k=1), m=3), [1.0, 2.0, 4.0])
        >>> bool(np.allclose(signal.to_dask_array().compute(), signal.values))
        True
        """
        array = dask_collections.to_array(self._open_store().readers(), self._values(std), len(self.names))
        if isinstance(self._estimator, ClassEstimator):
            array = array.map_blocks(self._estimator.decoded, dtype=self.classes.dtype)
        return array[:, 0] if self._single else array

    def to_dask_dataframe(self, *, std: bool = False, sort: bool = True) -> Any:
        """`to_pandas` as a lazy Dask DataFrame.

        Parameters
        ----------
        std : bool, default False
            The standard deviations in place of the estimates.
        sort : bool, default True
            False saves a shuffle, and leaves the rows in the order in which they are kept.
        """
        names = column_names(self.names)
        frame = dask_collections.to_dataframe(self._open_store().readers(), self._values(std), names, sort)
        if isinstance(self._estimator, ClassEstimator):
            frame[names[0]] = frame[names[0]].map(dict(enumerate(self.classes)), meta=(names[0], self.classes.dtype))
        return frame

    def save(
        self,
        path: Path,
        *,
        std: Path | None = None,
        force: bool = False,
        output_layout: str = "nodes",
        probabilities: Path | None = None,
    ) -> None:
        """Write Parquet or CSV, as `-o` does. What lives on the workers becomes a folder of parts.

        Parameters
        ----------
        path : path
            CSV if it ends in `.csv`, and a GIS layer if in `.gpkg`, `.geojson` or `.geoparquet`.
        std : path, optional
            Also write standard deviations, in the same shape.
        force : bool, default False
            Replace an earlier reconstruction.
        output_layout : {"nodes", "long"}, default "nodes"
            A column for each signal, or `signal`, `node`, `value` and `std`.
        probabilities : path, optional
            Under `labels`, also write a column for each class.
        """
        given = {"output": path, "std": std, "force": force, "output_layout": output_layout}
        given |= {"probabilities": probabilities, "labels": isinstance(self._estimator, ClassEstimator)}
        options = with_labels(Options("reconstruct", given), None)
        with _outputs(options, self._open_store().on_workers, self._geometry) as outputs:
            self._use(lambda blocks: pipeline.write_outputs(blocks, self._estimator, outputs))

    def __len__(self) -> int:
        return self._count

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        signals = len(self._estimator.names)
        return f"<dgs.Reconstruction: {signals:,} signal{'s' * (signals != 1)} on {self._count:,} nodes>"

    @functools.cached_property
    def _estimates(self) -> tuple[pa.Array, np.ndarray]:
        return self._gather(SignalTable(self._estimator))

    @functools.cached_property
    def _deviations(self) -> tuple[pa.Array, np.ndarray]:
        self._values(std=True)
        return self._gather(SignalTable(self._estimator, "std"))

    def _values(self, std: bool) -> Any:
        if std and isinstance(self._estimator, ClassEstimator):
            raise InputError("A class has no standard deviation. Use .probabilities.")
        return self._estimator.std if std else self._estimator.mean

    def _classifier(self) -> ClassEstimator:
        if not isinstance(self._estimator, ClassEstimator):
            raise AttributeError("These signals are numbers. For classes, reconstruct with labels=True.")
        return self._estimator

    def _gather(self, signals: SignalTable) -> tuple[pa.Array, np.ndarray]:
        ids, values = zip(*self._use(lambda blocks: list(in_id_order(blocks, signals))), strict=True)
        return pa.concat_arrays(ids), np.concatenate(values)


@with_options
def reconstruct(selection: Any, readings: Any, **keywords: Any) -> Reconstruction:
    """Estimate signals on every node, from readings at some of them.

    Parameters
    ----------
    selection : Selection, path or graph
        What `dgs.sample` returned, or a run's path; or a graph, as `dgs.basis` takes it.
    readings : path, table, dict, Series or array
        A table with a `node` column, a dict or Series from node to value, or an array with a row for each of
        `selection.nodes` (of a graph: for each node, in the order of their ids). NaN is a missing reading.
    {options}

    Returns
    -------
    Reconstruction

    Examples
    --------
    >>> selection = dgs.sample(scipy.sparse.eye_array(10, k=1), m=3)
    >>> dgs.reconstruct(selection, {0: 1.0, 5: 2.0, 9: 4.0}).values.shape
    (10,)
    """
    options, given = Options("reconstruct", keywords), inputs.run_or_graph(selection)
    if is_path(readings) and is_run(resolve(readings)):
        raise InputError(f"{readings} is a run, not a table of readings. Give the run first, and then the readings.")
    options, picks = with_labels(options, given), _picks(selection, given)
    with open_job(where := options.among(WHERE)) as job:
        source, choice = inputs.source_and_model(given, options)
        settings, geometry = _estimator(options, source, choice, picks), _geometry(source)
        on_workers = isinstance(source, RunSource) and source.store.on_workers
        with _outputs(options, on_workers or bool(where.keys() - {"threads", "memory_limit"}), geometry) as outputs:
            warn_of_unused(options)
            table, single = read_readings(readings, source, picks, options)
            _warn_of_earlier_batches(source, table)
            if "node" in table.names and options.output_layout == "nodes":
                column = column_names(table.names)[table.names.index("node")]
                warn(f"The signal named node gets the column {column}, since the ids have that name.")
            estimator, store, nodes = job.run(pipeline.reconstruct, source, table, settings, outputs)
    return Reconstruction(estimator, store, nodes, single, choice, geometry)


def _warn_of_earlier_batches(source: Source, given: ReadingsTable) -> None:
    """They are not added, since the given readings may be those of another day."""
    selection = source.record.selection if isinstance(source, RunSource) else None
    if selection is None or selection.readings is None or given.ids is None:
        return
    earlier = selection.readings["node"]
    if missing := pc.sum(pc.invert(pc.is_in(earlier, given.ids))).as_py():
        warn(
            f"The readings lack {missing:,} of the {len(earlier):,} nodes that were read before this batch. To use"
            " those too, give the readings of all batches in one table."
        )


def _picks(selection: Any, given: Any) -> pa.Array | None:
    """`given` is `selection`, opened if it is a run's path. A graph has no picks."""
    if not isinstance(given, Run):
        return None
    run = given if isinstance(given, Selection) else open_selection(selection)  # which refuses a basis, by its name
    return run.to_arrow()["node"].combine_chunks()


def _geometry(source: Source) -> NodeGeometry | None:
    return node_geometry(source.record if isinstance(source, RunSource) else unread_record(source))


def _estimator(options: Options, source: Source, choice: ModelChoice, picks: pa.Array | None) -> EstimatorSettings:
    name, covariance = options.estimator, None
    if options.noise_covariance is not None:
        if (name := options.given.get("estimator", "least-squares")) != "least-squares":
            raise InputError(f"--noise-covariance is for --estimator least-squares, not {name}.")
        covariance = picks, read_matrix(options.noise_covariance, "the noise covariance", memory_limit(options))
    run = source.record if isinstance(source, RunSource) else None
    if name != "lmmse":
        if options.drop_outliers:
            raise InputError(f"--drop-outliers judges readings by the model, which --estimator {name} ignores.")
        if run is None or not run.k:
            raise InputError(f"--estimator {name} needs a run with a basis. Make one with `dgs sample -k K`.")
        if run.basis.small:
            warn(f"--estimator {name} uses the run's basis of only {run.k} vectors. For more, sample with -k.")
    kept = run is not None and not choice.gmrf and (name != "lmmse" or not run.has_gmrf)
    model = None if kept else inputs.new_model(options, source, choice)
    trend = predictors_of(options, source, choice), takes_logarithms(options, source, choice)
    return EstimatorSettings(
        choice.gmrf, model, name, options.drop_outliers, options.noise_variance, covariance, *trend
    )


def read_readings(
    readings: Any, source: Source, picks: pa.Array | None, options: Options
) -> tuple[ReadingsTable, bool]:
    """The readings, and whether they were given as a single signal."""
    if options.labels:
        return read_classes(readings, source, picks, options), True
    text_graph = isinstance(source, GraphSource) and is_text(source.edges)
    if isinstance(readings, np.ndarray | list | tuple) and not fits_grid(readings, source.nodes):
        unused = [*(() if text_graph else options.among(TEXT)), "layout", "round_time"]
        options.warn_unused(unused, "the readings are an array")
        return _read_array(readings, picks, options)
    if not text_graph and (not is_path(readings) or str(readings).lower().endswith(".parquet")):
        options.warn_unused(("header", "delimiter"), "the readings are not a text file")
    text = readings_options(options)
    signals = read_signals(readings, source.id_type, layout=options.layout, options=text, nodes=source.nodes)
    single = len(signals.names) == 1 and (isinstance(readings, dict) or getattr(readings, "ndim", 0) == 1)
    return ReadingsTable(signals.ids, signals.values, list(signals.names)), single


def _read_array(readings: Any, picks: pa.Array | None, options: Options) -> tuple[ReadingsTable, bool]:
    try:
        values = np.ma.filled(np.ma.asarray(readings).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            "An array of readings must hold real numbers only, with NaN for a missing one. Classes need --labels."
        ) from None
    if picks is None and (values.ndim not in (1, 2) or not values.size):
        raise InputError(f"The readings have shape {values.shape}, but need a row for each node of the graph.")
    if picks is not None and (values.ndim not in (1, 2) or len(values) != len(picks)):
        raise InputError(
            f"The readings have shape {values.shape}, but need a row for each of the {len(picks):,} picks, in the "
            "order of selection.nodes. For other nodes, give a dict or a table with a `node` column."
        )
    if options.missing is not None:
        try:
            values = np.where(values == float(options.missing), np.nan, values)
        except ValueError:
            options.warn_unused(("missing",), "an array holds no words")
    names = ["value"] if values.ndim == 1 else [f"signal_{column}" for column in range(values.shape[1])]
    return ReadingsTable(picks, values.reshape(len(values), -1), names), values.ndim == 1


@contextlib.contextmanager
def _outputs(options: Options, on_dask: bool, geometry: NodeGeometry | None) -> Iterator[list[SignalOutput]]:
    """They are published together when the block ends."""
    long = options.output_layout == "long"
    if long and options.std is not None:
        raise InputError("--output-layout long writes the standard deviations in a column of -o. Leave out --std.")
    paths: dict[Contents, str | None] = {"long" if long else "mean": options.output, "std": options.std}
    paths["probabilities"] = options.probabilities
    targets = {contents: resolve(path) for contents, path in paths.items() if path is not None}
    if len(targets) == 2:
        outer, inner = sorted(target.path + "/" for target in targets.values())
        if inner.startswith(outer):
            other = [*targets][1]
            raise InputError(f"-o and --{other} both point to {targets['mean'].name}. Give each a name of its own.")
    with contextlib.ExitStack() as stack:
        outputs = []
        for contents, target in targets.items():
            if suffix_of(target) in gis.FORMATS:
                output = stack.enter_context(gis.open_layer(target, RECONSTRUCTION.noun, geometry, options.force))
                outputs.append(SignalOutput(output, contents, geometry))
                continue
            folder = not is_csv(target) and (on_dask or target.name.endswith("/"))
            output = stack.enter_context(Output(target, RECONSTRUCTION, folder=folder, force=options.force))
            outputs.append(SignalOutput(output, contents))
        yield outputs
        publish(*(each.output for each in outputs))
