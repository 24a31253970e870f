"""`Basis.report`, `Selection.report` and their result.

The modules that draw are imported where they are used, so that an export of the picks does not load Matplotlib.
"""

import functools
import html
import os
from typing import Protocol

import numpy as np
import pyarrow as pa

from dgs.api.options import WHERE, Options
from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.graph.lookup import rows_of
from dgs.io.paths import resolve
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import WorkerGroup
from dgs.pipeline.block_stores import BlockStore
from dgs.report.documents import GEOJSON, PAGE, open_output, suffix_among, write_text
from dgs.report.figure import Figure
from dgs.report.picks import NO_PICKS, PLANE_NOTE, geojson, picks_table
from dgs.report.positions import Positions, coordinate_kind, find_positions
from dgs.report.quality import Quality, assess
from dgs.store.output import Output, publish
from dgs.store.record import Record
from dgs.store.tables import table_kind, write_csv

_PICKS = table_kind("a table of picks")


class Reportable(Protocol):
    """What a report needs of a `Basis` or a `Selection`."""

    @property
    def _record(self) -> Record: ...

    def _open_store(self) -> BlockStore: ...


class Report:
    """Pictures of a run. Its blocks are read once, when a picture first needs them. A notebook shows the whole page.

    Attributes
    ----------
    map, uncertainty, errors, spectrum : Figure
        The pictures. Each has `title`, `caption`, `svg` and `save`.
    picks : pyarrow.Table
        The picks with their coordinates and attributes.
    html : str
        The page.
    """

    def __init__(self, run: Reportable, options: Options) -> None:
        self._run, self._record, self._where = run, run._record, options.among(WHERE)

    @functools.cached_property
    def map(self) -> Figure:
        """The picks on the graph."""
        from dgs.report.maps import picks_map

        positions, quality = self._computed
        return picks_map(positions, np.arange(0) if quality is None else quality.rows, self._ids)

    @functools.cached_property
    def uncertainty(self) -> Figure:
        """The expected error at each node, as a heat map."""
        from dgs.report.maps import uncertainty_map

        quality, model = self._quality, self._record.model
        assert model is not None
        return uncertainty_map(self._computed[0], quality.rows, self._ids, quality.std, model.units)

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
        from dgs.report.page import page

        quality = self._computed[1]
        figures = [self.map] if quality is None else [self.map, self.uncertainty, self.errors]
        spectrum = self.spectrum if self._rests_on_basis and self._record.eigenvalues is not None else None
        return page(self._record, figures, spectrum, quality)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the page or the picks.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.html`` for the page, or in ``.csv`` or ``.geojson`` for the picks.
        force : bool
            Replace an earlier output of dgs.
        """
        target = resolve(path)
        suffix = suffix_among(target, ".html", ".csv", ".geojson")
        if suffix == ".csv":
            with Output(target, _PICKS, folder=False, force=force) as output:
                write_csv(output.stage, _PICKS.noun, [self.picks])
                publish(output)
        elif suffix == ".geojson":
            with open_output(target, GEOJSON, force) as output:
                write_text(output, geojson(self._record))
            if coordinate_kind(self._record) == "plane":
                warn(PLANE_NOTE)
        else:
            with open_output(target, PAGE, force) as output:
                write_text(output, self.html)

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
        if self._record.samples is None or (quality := self._computed[1]) is None:
            raise InputError(NO_PICKS)
        return quality

    @functools.cached_property
    def _computed(self) -> tuple[Positions, Quality | None]:
        record, store = self._record, self._run._open_store()

        def work(workers: WorkerGroup) -> tuple[Positions, Quality | None]:
            store.plan(record, None, session.backend).enforce()
            blocks = store.restore(workers, with_edges=True)
            progress("laying out the graph")
            positions = find_positions(blocks, record)
            if record.samples is None:
                return positions, None
            progress("comparing the picks with random ones and with the lower bound")
            return positions, assess(blocks, record, rows_of(blocks, self._ids.combine_chunks()))

        with store.session(self._where) as session, single_threaded_blas():
            return session.run(work)


def report(run: Reportable, options: Options) -> Report:
    result = Report(run, options)
    if options.output is not None:
        result.save(options.output, force=options.force)
    return result
