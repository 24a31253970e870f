"""`Basis.report`, `Selection.report` and their result."""

import functools
import html
import os
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dgs.api.options import WHERE, Options
from dgs.core.errors import InputError, warn
from dgs.core.progress import progress
from dgs.graph.lookup import rows_of
from dgs.io.paths import resolve
from dgs.parallel.blas import single_threaded_blas
from dgs.parallel.communicator import WorkerGroup
from dgs.report.charts import error_chart, spectrum_chart
from dgs.report.documents import claim, deliver, suffix_among
from dgs.report.maps import Canvas
from dgs.report.markup import Figure
from dgs.report.page import UNITS, page
from dgs.report.picks import PLANE_NOTE, geojson, picks_table
from dgs.report.places import coordinate_kind, find_places
from dgs.report.quality import Quality, assess
from dgs.store.output import Output, publish
from dgs.store.tables import table_kind, write_csv

if TYPE_CHECKING:
    from dgs.api.results import Run

_PICKS = table_kind("a table of picks")


class Report:
    """Pictures of a run. The basis is read once, when a picture first needs it. A notebook shows the whole page."""

    def __init__(self, run: "Run", options: Options) -> None:
        self._run, self._record, self._where = run, run._record, options.among(WHERE)

    @functools.cached_property
    def map(self) -> Figure:
        """The picks on the graph."""
        canvas, quality = self._measured
        return canvas.picks_map(np.arange(0) if quality is None else quality.rows, self._ids)

    @functools.cached_property
    def uncertainty(self) -> Figure:
        """The expected error at each node, as a heat map."""
        quality, units = self._quality, UNITS[self._record.summary["model"]["kind"]]
        return self._measured[0].heat_map(quality.rows, self._ids, quality.std, units)

    @functools.cached_property
    def errors(self) -> Figure:
        """The error against m, beside random placement and the lower bound."""
        return error_chart(self._quality, self._record.summary)

    @functools.cached_property
    def spectrum(self) -> Figure:
        eigenvalues, residuals = self._run.eigenvalues, self._run.residuals
        if eigenvalues is None or residuals is None:
            raise InputError("This basis came from an array, without eigenvalues. Give them to Basis.from_array.")
        return spectrum_chart(eigenvalues, residuals, self._record.summary)

    @property
    def picks(self) -> pa.Table:
        """`rank`, `node`, `gain` and `mse`, then the coordinates and attributes of each pick."""
        return picks_table(self._record)

    @property
    def html(self) -> str:
        quality, pictures = self._measured[1], [self.map]
        if quality is not None:
            pictures += [self.uncertainty, self.errors]
        if self._record.eigenvalues is not None:
            pictures.append(self.spectrum)
        return page(self._record, pictures, quality)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the page (.html), or the picks (.csv or .geojson)."""
        target = resolve(path)
        suffix = suffix_among(target, ".html", ".csv", ".geojson")
        if suffix == ".csv":
            with Output(target, _PICKS, folder=False, force=force) as output:
                write_csv(output.stage, _PICKS.noun, [self.picks])
                publish(output)
        elif suffix == ".geojson":
            with claim(target, "a GeoJSON file", force) as output:
                deliver(output, geojson(self._record))
            if coordinate_kind(self._record) == "plane":
                warn(PLANE_NOTE)
        else:
            with claim(target, "a report", force) as output:
                deliver(output, self.html)

    def _repr_html_(self) -> str:
        """In a frame, so that the page's style stays out of the notebook."""
        return f'<iframe srcdoc="{html.escape(self.html)}" style="width: 100%; height: 800px; border: 0"></iframe>'

    def __repr__(self) -> str:
        return f"<dgs report of {self._run!r}>"

    @property
    def _ids(self) -> list[object]:
        return [] if self._record.samples is None else self._record.samples["node"].to_pylist()

    @property
    def _quality(self) -> Quality:
        if self._record.samples is None or (quality := self._measured[1]) is None:
            raise InputError("This run holds a basis, but no picks. Pick nodes with `sample` first.")
        return quality

    @functools.cached_property
    def _measured(self) -> tuple[Canvas, Quality | None]:
        record, rows = self._record, self._run._open_rows()

        def work(workers: WorkerGroup) -> tuple[Canvas, Quality | None]:
            rows.plan(record, None, session.backend).enforce()
            blocks = rows.restore(workers, with_edges=True)
            progress("drawing the graph")
            canvas = Canvas(find_places(blocks, record))
            if record.model is None or record.samples is None:
                return canvas, None
            progress("comparing the picks with random ones and with the lower bound")
            picked = rows_of(blocks, record.samples["node"].combine_chunks())
            return canvas, assess(blocks, record.model, picked, record.summary)

        with rows.session(self._where) as session, single_threaded_blas():
            return session.run(work)


def report(run: "Run", options: Options) -> Report:
    result = Report(run, options)
    if options.output is not None:
        result.save(options.output, force=options.force)
    return result
