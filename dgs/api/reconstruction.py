"""`dgs.reconstruct` and its result."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.api.options import TEXT, WHERE, Options, with_options
from dgs.api.results import Held, Selection, open_selection
from dgs.api.rows import Rows, Session, keep
from dgs.core.errors import InputError, recorded_warnings
from dgs.core.progress import progress
from dgs.estimation.estimator import Estimator
from dgs.estimation.fit import fit
from dgs.estimation.least_squares import LeastSquares, fit_least_squares
from dgs.io.options import TextOptions
from dgs.io.paths import resolve
from dgs.io.signals import read_signals
from dgs.io.values import read_matrix
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.store.output import Output, publish
from dgs.store.signals import RECONSTRUCTION, Estimates, in_id_order, write_signals
from dgs.store.tables import is_csv

Path = str | os.PathLike[str]


class Reconstruction(Held):
    """Signals on every node. Arrays and tables are computed when asked for, with their rows in sorted-id order."""

    def __init__(self, estimator: Estimator | LeastSquares, rows: Rows, count: int, single: bool) -> None:
        super().__init__(rows)
        self._estimator, self._count, self._single = estimator, count, single

    @property
    def names(self) -> list[str]:
        return list(self._estimator.names)

    @property
    def outliers(self) -> list[Any]:
        """Readings that the others contradict, each with `node`, `signal`, `reading`, `expected` and `score`."""
        return list(self._estimator.outliers)

    @property
    def amplification(self) -> np.ndarray | None:
        """Of the estimators without a prior, for each signal in the band: ‖error‖ is at most this times ‖noise‖."""
        return self._estimator.amplification.copy() if isinstance(self._estimator, LeastSquares) else None

    @property
    def nodes(self) -> np.ndarray:
        return self._estimates[0].to_numpy(zero_copy_only=False)

    @property
    def values(self) -> np.ndarray:
        """N x signals; a vector if the readings were a vector, a Series or a dict."""
        return self._estimates[1][:, 0] if self._single else self._estimates[1]

    @property
    def std(self) -> np.ndarray:
        """Standard deviations, in the shape of `values`."""
        return self._deviations[1][:, 0] if self._single else self._deviations[1]

    def to_arrow(self, *, std: bool = False) -> pa.Table:
        """`node`, and a column for each signal."""
        return Estimates(self._estimator).table(*(self._deviations if std else self._estimates))

    def to_pandas(self, *, std: bool = False) -> Any:
        return self.to_arrow(std=std).to_pandas()

    def save(self, path: Path, *, std: Path | None = None, force: bool = False) -> None:
        """Write Parquet or CSV, as `-o` and `--std` do. What lives on the workers becomes a folder of parts."""
        rows = self._open_rows()
        with _claims(path, std, force, rows.resident) as outputs:
            self._use(lambda blocks: _write(blocks, self._estimator, outputs))

    def __len__(self) -> int:
        return self._count

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        signals = len(self._estimator.names)
        return f"<dgs.Reconstruction: {signals:,} signal{'s' * (signals != 1)} on {self._count:,} nodes>"

    @functools.cached_property
    def _estimates(self) -> tuple[pa.Array, np.ndarray]:
        return self._gather(Estimates(self._estimator))

    @functools.cached_property
    def _deviations(self) -> tuple[pa.Array, np.ndarray]:
        return self._gather(Estimates(self._estimator, std=True))

    def _gather(self, signals: Estimates) -> tuple[pa.Array, np.ndarray]:
        ids, values = zip(*self._use(lambda blocks: list(in_id_order(blocks, signals))), strict=True)
        return pa.concat_arrays(ids), np.concatenate(values)


@with_options
def reconstruct(selection: Selection | Path, readings: Any, **keywords: Any) -> Reconstruction:
    """The signal on every node, from readings at some of them.

    `selection` is what `dgs.sample` returned, or a run's path. `readings` is a path, a table with a `node` column, a
    dict or Series from node to value, or an array with a row for each of `selection.nodes`. NaN is a missing reading.
    """
    options = Options("reconstruct", keywords)
    run = open_selection(selection)
    fit_readings = _fitter(run, options)
    record, rows, where = run._record, run._open_rows(), options.among(WHERE)
    on_dask = rows.resident or bool(where.keys() - {"threads", "memory_limit"})

    def work(workers: WorkerGroup, session: Session) -> Reconstruction:
        assert record.model is not None
        rows.plan(record, None, session.backend).enforce()
        blocks = rows.restore(workers, with_edges=False)
        progress(f"reconstructing from readings at {len(ids):,} nodes")
        estimator = fit_readings(blocks, record.model, ids, values, names)
        _write(blocks, estimator, outputs)
        kept = rows if outputs and rows.run else keep(blocks, session, lambda workers: rows.restore(workers, False))
        return Reconstruction(estimator, kept, blocks.nodes, single)

    with recorded_warnings(), _claims(options.output, options.std, options.force, on_dask) as outputs:
        ids, names, values, single = _read(readings, run, options)
        with rows.session(where) as session:
            return session.run(lambda workers: work(workers, session))


def _fitter(run: Selection, options: Options) -> Callable[..., Estimator | LeastSquares]:
    covariance = None
    if options.noise_covariance is not None:
        if options.given.setdefault("estimator", "least-squares") != "least-squares":
            raise InputError(f"--noise-covariance is for --estimator least-squares, not {options.estimator}.")
        matrix = read_matrix(options.noise_covariance, "the noise covariance")
        covariance = run.to_arrow()["node"].combine_chunks(), matrix
    if options.estimator == "lmmse":
        return functools.partial(fit, drop_outliers=options.drop_outliers)
    if options.drop_outliers:
        raise InputError(
            f"--drop-outliers judges readings by the model, which --estimator {options.estimator} ignores."
        )
    return functools.partial(fit_least_squares, exact=options.estimator == "exact", covariance=covariance)


def _read(readings: Any, run: Selection, options: Options) -> tuple[pa.Array, list[str], np.ndarray, bool]:
    picks = run.to_arrow()["node"].combine_chunks()
    if not isinstance(readings, np.ndarray | list | tuple):
        text = TextOptions(**options.among(TEXT))
        signals = read_signals(readings, picks.type, layout=options.layout, options=text)
        single = len(signals.names) == 1 and (isinstance(readings, dict) or getattr(readings, "ndim", 0) == 1)
        return signals.ids, list(signals.names), signals.values, single
    try:
        values = np.ma.filled(np.ma.asarray(readings).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError("An array of readings must hold real numbers only, with NaN for a missing one.") from None
    if values.ndim not in (1, 2) or len(values) != len(picks):
        raise InputError(
            f"The readings have shape {values.shape}, but need a row for each of the {len(picks):,} picks, in the "
            "order of selection.nodes. For other nodes, give a dict or a table with a `node` column."
        )
    names = ["value"] if values.ndim == 1 else [f"signal_{column}" for column in range(values.shape[1])]
    return picks, names, values.reshape(len(picks), -1), values.ndim == 1


@contextlib.contextmanager
def _claims(path: Path | None, std: Path | None, force: bool, on_dask: bool) -> Iterator[dict[bool, Output]]:
    """The outputs by whether they hold standard deviations. They are published together when the block ends."""
    targets = {is_std: resolve(place) for is_std, place in ((False, path), (True, std)) if place is not None}
    if len(targets) == 2:
        outer, inner = sorted(target.path + "/" for target in targets.values())
        if inner.startswith(outer):
            raise InputError(f"-o and --std both point to {targets[False].name}. Give each a name of its own.")
    with contextlib.ExitStack() as stack:
        outputs = {}
        for is_std, target in targets.items():
            folder = not is_csv(target) and (on_dask or target.name.endswith("/"))
            outputs[is_std] = stack.enter_context(Output(target, RECONSTRUCTION, folder=folder, force=force))
        yield outputs
        publish(*outputs.values())


def _write(blocks: Blocks, estimator: Estimator | LeastSquares, outputs: dict[bool, Output]) -> None:
    for is_std, output in outputs.items():
        progress(f"writing {output.target.name}")
        write_signals(blocks, Estimates(estimator, is_std), output)
