"""`Basis.report`, `Selection.report` and their result.

The modules that draw are imported where they are used, so that an export of the picks does not load Matplotlib.
"""

import functools
import html
import os
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from dgs.api.options import SIGNALS, TEXT, WHERE, Options
from dgs.api.text_options import readings_options
from dgs.core.errors import InputError
from dgs.core.progress import progress
from dgs.graph.lookup import ids_of, matched_rows, rows_of
from dgs.io.labels import read_labels
from dgs.io.paths import resolve
from dgs.io.signals import Signals, read_signals
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import WorkerGroup
from dgs.pipeline.block_stores import BlockStore
from dgs.report.documents import PAGE, open_output, suffix_among, write_text
from dgs.report.figure import Figure
from dgs.report.picks import NO_PICKS, picks_table, samples
from dgs.report.positions import Positions, find_positions
from dgs.report.quality import Quality, assess
from dgs.report.thinning import MapSignal, held_rows, map_signal
from dgs.store import gis
from dgs.store.geometry import node_geometry
from dgs.store.output import Output, publish
from dgs.store.record import Record
from dgs.store.tables import table_kind, write_csv

_PICKS = table_kind("a table of picks")


class Reportable(Protocol):
    """What a report needs of a `Basis` or a `Selection`."""

    @property
    def _record(self) -> Record: ...

    def _open_store(self) -> BlockStore: ...


class _Computed(NamedTuple):
    positions: Positions
    quality: Quality | None
    signal: MapSignal | None
    rows: np.ndarray  # that the interactive map holds
    ids: pa.Array  # of those rows


class Report:
    """Pictures of a run. Its blocks are read once, when a picture first needs them. A notebook shows the whole page.

    Attributes
    ----------
    map, uncertainty, signal, errors, spectrum : Figure
        The pictures. Each has `title`, `caption`, `svg` and `save`.
    picks : pyarrow.Table
        The picks with their coordinates and attributes.
    html : str
        The page, with the interactive map.
    """

    def __init__(self, run: Reportable, options: Options) -> None:
        self._run, self._record, self._where = run, run._record, options.among(WHERE)
        self._signals = _read_signals(options, self._record)

    @functools.cached_property
    def map(self) -> Figure:
        """The picks on the graph."""
        from dgs.report.maps import picks_map

        positions, quality = self._computed[:2]
        return picks_map(positions, np.arange(0) if quality is None else quality.rows, self._ids)

    @functools.cached_property
    def uncertainty(self) -> Figure:
        """The expected error at each node, as a heat map."""
        from dgs.report.maps import uncertainty_map

        quality, model = self._quality, self._record.model
        assert model is not None
        return uncertainty_map(self._computed.positions, quality.rows, self._ids, quality.std, self._record.units)

    @functools.cached_property
    def signal(self) -> Figure:
        """The first snapshot of the `signal` that the report was given."""
        from dgs.report.signals import signal_maps

        if self._signals is None:
            raise InputError("This report has no signal. Give one: report(signal=...).")
        positions, quality, signal = self._computed[:3]
        assert signal is not None
        first = int(np.isfinite(signal.values).any(axis=0).argmax())
        return signal_maps(
            positions.xy,
            {signal.names[first]: signal.values[:, first]},
            edges=positions.edges,
            lines=positions.lines,
            picks=None if quality is None else quality.rows,
            title="The signal",
            caption="Colours span the 1st to the 99th percentile.",
        )

    @functools.cached_property
    def errors(self) -> Figure:
        """The error against m, beside random placement and the lower bound."""
        from dgs.report.charts import error_chart

        return error_chart(self._quality)

    @functools.cached_property
    def spectrum(self) -> Figure:
        """The eigenvalues of the basis."""
        from dgs.report.charts import spectrum_chart

        if not self._record.k:
            raise InputError("This run has no spectrum: its model needs no basis. `basis` computes one.")
        if (table := self._record.eigenvalues) is None:
            raise InputError("This basis came from an array, without eigenvalues. Give them to Basis.from_array.")
        eigenvalues, residuals = table["eigenvalue"].to_numpy(), table["residual"].to_numpy()
        return spectrum_chart(eigenvalues, residuals, self._record.summary, self._rests_on_basis)

    @property
    def picks(self) -> pa.Table:
        """`rank`, `node`, `gain` and `mse`, then the coordinates and attributes of each pick."""
        return picks_table(self._record)

    @property
    def html(self) -> str:
        from dgs.report.interactive import interactive_map
        from dgs.report.page import page

        positions, quality, signal, rows, ids = self._computed
        interactive = interactive_map(self._record, positions, rows, ids, quality, signal)
        maps = [self.map, *([self.uncertainty] if quality else []), *([self.signal] if signal else [])]
        spectrum = self.spectrum if self._rests_on_basis and self._record.eigenvalues is not None else None
        return page(self._record, interactive, maps, self.errors if quality else None, spectrum, quality)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the page or the picks.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.html`` for the page; for the picks, in ``.csv``, ``.geojson``, ``.gpkg``, or
            ``.geoparquet`` (or ``.parquet``).
        force : bool
            Replace an earlier output of dgs.
        """
        target = resolve(path)
        suffix = suffix_among(target, ".html", ".csv", *gis.FORMATS, ".parquet")
        if suffix == ".csv":
            with Output(target, _PICKS, folder=False, force=force) as output:
                write_csv(output.stage, _PICKS.noun, [self.picks])
                publish(output)
        elif suffix == ".html":
            with open_output(target, PAGE, force) as output:
                write_text(output, self.html)
        else:
            picks, geometry = samples(self._record), node_geometry(self._record)
            with gis.open_layer(target, _PICKS.noun, geometry, force) as output:
                assert geometry is not None
                gis.write_layer(output, _PICKS.noun, [picks], geometry)
                publish(output)

    def _repr_html_(self) -> str:
        """In a frame, so that the page's style stays out of the notebook."""
        return f'<iframe srcdoc="{html.escape(self.html)}" style="width: 100%; height: 800px; border: 0"></iframe>'

    def __repr__(self) -> str:
        return f"<dgs report of {self._run!r}>"

    @property
    def _rests_on_basis(self) -> bool:
        return self._record.model is None or not self._record.model.needs_edges

    @property
    def _ids(self) -> pa.ChunkedArray:
        return pa.chunked_array([], pa.null()) if self._record.samples is None else self._record.samples["node"]

    @property
    def _quality(self) -> Quality:
        if self._record.samples is None or (quality := self._computed.quality) is None:
            raise InputError(NO_PICKS)
        return quality

    @functools.cached_property
    def _computed(self) -> _Computed:
        record, store = self._record, self._run._open_store()

        def work(workers: WorkerGroup) -> _Computed:
            store.plan(record, None, session.backend).enforce()
            blocks = store.restore(workers, with_edges=True)
            signal = quality = None
            if (given := self._signals) is not None:
                signal = map_signal(given, matched_rows(blocks, given.ids, "the signal"), blocks.nodes)
            progress("laying out the graph")
            positions, picks = find_positions(blocks, record), np.arange(0)
            if record.samples is not None:
                progress("comparing the picks with random ones and with the lower bound")
                picks = rows_of(blocks, self._ids.combine_chunks())
                quality = assess(blocks, record, picks)
            held = held_rows(positions.xy, picks)
            return _Computed(positions, quality, signal, held, ids_of(blocks, held))

        with store.session(self._where) as session, single_threaded_blas():
            return session.run(work)


def report(run: Reportable, options: Options) -> Report:
    if options.signal is None:
        options.warn_unused(options.among(TEXT + SIGNALS), "there is no --signal")
    elif options.output is not None and not options.output.lower().endswith(".html"):
        raise InputError("--signal is drawn on the page, so -o must end in .html. `dgs reconstruct` exports signals.")
    result = Report(run, options)
    if options.output is not None:
        result.save(options.output, force=options.force)
    return result


def _read_signals(options: Options, record: Record) -> Signals | None:
    source: Any = options.signal
    id_type, nodes = record.graph.id_type, record.node_table
    if source is None:
        return None
    if hasattr(type(source), "outliers"):  # a Reconstruction, whose module imports this one
        source = source.to_arrow()
    elif isinstance(source, str | os.PathLike) and (layer := gis.read_layer(resolve(source))) is not None:
        source = layer
    text = readings_options(options)
    try:
        return read_signals(source, id_type, layout=options.layout, options=text, what="the signal", nodes=nodes)
    except InputError as error:
        if "--labels" not in str(error):
            raise
    return read_labels(source, id_type, text, nodes).numbered()
