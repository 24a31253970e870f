"""What `basis` and `sample` return."""

import copy
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from dgs.api.options import Options, with_options
from dgs.api.rows import Gathered, Rows, Stored
from dgs.core.errors import InputError
from dgs.io.paths import is_path, resolve
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import Result
from dgs.store.output import Output, publish
from dgs.store.run import RUN, Record, read_record, write_parts, write_rest, write_summary

if TYPE_CHECKING:
    from dgs.api.reporting import Report


class Held:
    """A result with a row for each node. It is also a context manager that closes it."""

    def __init__(self, rows: Rows) -> None:
        self._rows: Rows | None = rows

    def close(self) -> None:
        """Give back the memory that its rows take, on the workers too."""
        rows, self._rows = self._rows, None
        if rows is not None:
            rows.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_rows(self) -> Rows:
        if self._rows is None:
            raise InputError(f"This {type(self).__name__} is closed.")
        return self._rows

    def _use(self, job: Callable[[Blocks], Result], with_edges: bool = False) -> Result:
        rows = self._open_rows()
        with rows.session({}) as session:
            return session.run(lambda workers: job(rows.restore(workers, with_edges)))


class Run(Held):
    """What a basis and a selection have in common."""

    def __init__(self, record: Record, rows: Rows) -> None:
        super().__init__(rows)
        self._record = record

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self._record.summary)

    @property
    def k(self) -> int:
        return self._record.k

    @property
    def eigenvalues(self) -> np.ndarray | None:
        """None for a basis from an array, unless they were given."""
        return self._record.eigenvalue_array()

    @property
    def residuals(self) -> np.ndarray | None:
        """‖Lu - λu‖ for each eigenvector."""
        table = self._record.eigenvalues
        return None if table is None else np.array(table["residual"])

    def to_pandas(self) -> Any:
        return self.to_arrow().to_pandas()

    def to_arrow(self) -> pa.Table:
        raise NotImplementedError

    @with_options
    def report(self, **keywords: Any) -> "Report":
        """Pictures of the run, as one page or one by one, and its picks as CSV or GeoJSON."""
        from dgs.api.reporting import report

        return report(self, Options("report", keywords))

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a run folder, as `-o` does."""
        record, origin = self._record, self._open_rows().run

        def write(blocks: Blocks) -> None:
            output.need_access(blocks.workers)
            write_parts(blocks, output.stage, record.k, origin)
            write_summary(output.stage, record.summary | write_rest(blocks, output.stage, record))

        with Output(resolve(path), RUN, folder=True, force=force) as output:
            self._use(write)
            publish(output)


class Basis(Run):
    """k orthonormal vectors on the nodes of a graph. Sampling it never changes it."""

    @classmethod
    def from_array(cls, u: Any, nodes: Any = None, eigenvalues: Any = None) -> "Basis":
        """Your own basis, with a row for each of `nodes` (default 0 to N - 1). Columns are made orthonormal.

        With `eigenvalues`, from the smoothest vector on, the default prior falls off with them; else it is flat.
        """
        from dgs.api.arrays import from_array

        record, blocks = from_array(u, nodes, eigenvalues)
        return cls(record, Gathered(record.partition, blocks))

    @property
    def nodes(self) -> np.ndarray:
        """All node ids, sorted: the order of the rows of `to_array`."""
        return self._gather(0)[0].to_numpy(zero_copy_only=False)

    def to_array(self) -> np.ndarray:
        """U as an N x k array in this process's memory."""
        return self._gather(self.k)[1]

    def to_arrow(self) -> pa.Table:
        """`node` and `u`, as in the run's basis files."""
        ids, u = self._gather(self.k)
        return pa.table({"node": ids, "u": pa.FixedSizeListArray.from_arrays(u.ravel(), self.k)})

    def __repr__(self) -> str:
        summary = self._record.summary
        return (
            f"<dgs.Basis: {self.k:,} vectors on {summary['nodes']:,} nodes ({summary['operator'] or 'from an array'})>"
        )

    def _gather(self, k: int) -> tuple[pa.Array, np.ndarray]:
        sorted_index, ids, shares = zip(*self._use(lambda blocks: blocks.map(_leading, k)), strict=True)
        u = np.empty((self._record.partition.rows, k))
        for rows, share in zip(sorted_index, shares, strict=True):
            u[rows] = share
        return pa.concat_arrays(ids).take(np.argsort(np.concatenate(sorted_index))), u


class Selection(Run):
    """The nodes to measure, with the basis and the model under which they were picked."""

    @property
    def nodes(self) -> np.ndarray:
        """The picks, in order: each prefix is a good smaller design."""
        return self.to_arrow()["node"].to_numpy()

    @property
    def mse(self) -> float:
        """Tr Σ: the in-band error, summed over the nodes."""
        return self._record.summary["mse"]

    @property
    def mse_lower_bound(self) -> float:
        """No choice of as many nodes under the same constraints has a lower `mse`."""
        return self._record.summary["mse_lower_bound"]

    @property
    def rmse(self) -> float:
        """The expected error at one node."""
        return self._record.summary["rmse"]

    def to_arrow(self) -> pa.Table:
        """`rank`, `node`, `gain` and `mse`, as in samples.parquet."""
        return self._record.samples

    def __len__(self) -> int:
        return self._record.summary["m"]

    def __repr__(self) -> str:
        summary = self._record.summary
        return (
            f"<dgs.Selection: {len(self):,} of {summary['nodes']:,} nodes, k = {self.k:,}, rmse {self.rmse:.3g}; "
            f"{summary['certificate']}>"
        )


def result_of(record: Record, rows: Rows) -> Any:
    return (Basis if record.samples is None else Selection)(record, rows)


def open_run(path: str | os.PathLike[str]) -> Basis | Selection:
    """A run folder as a result. Its large parts are read when a call needs them."""
    location = resolve(path)
    record = read_record(location)
    return result_of(record, Stored(location, record))


def open_selection(selection: Any) -> Selection:
    run = open_run(selection) if is_path(selection) else selection
    if not isinstance(run, Selection):
        what = f"{selection} holds a basis, but no model" if is_path(selection) else f"{selection!r:.80} has no model"
        raise InputError(f"{what}. Pick nodes with `sample` first, and use its result.")
    return run


def _leading(block: Block, k: int) -> tuple[np.ndarray, pa.Array, np.ndarray]:
    return block.sorted_index, block.ids, block.u[:, :k]
