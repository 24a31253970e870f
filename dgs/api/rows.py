"""Where a result's blocks rest between calls: on the driver, in a stored run, or on the workers."""

import dataclasses
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

from dgs.api.plan import Learning, Plan, plan
from dgs.core.errors import InputError, RunError
from dgs.core.progress import progress
from dgs.io.paths import Location
from dgs.parallel.backend import Backend, open_backend
from dgs.parallel.blocks import Block, Blocks, local_blocks, set_local_blocks
from dgs.parallel.communicator import Communicator, Result, WorkerGroup, WorkerLost
from dgs.parallel.partition import RowPartition
from dgs.parallel.state import TypedState
from dgs.store.run import Record, read_blocks, read_summary

SMALL_BYTES = 2**26


class Session:
    """A back end and its latest team. It ends with its last `with` block, unless results still live on that team."""

    def __init__(self, where: dict[str, Any]) -> None:
        self.where = where
        self.backend = open_backend(**where)
        self.residents: weakref.WeakValueDictionary[str, Resident] = weakref.WeakValueDictionary()
        self._group: WorkerGroup | None = None
        self._lock = threading.RLock()
        self._close = weakref.finalize(self, self.backend.close)

    def __enter__(self) -> Self:
        self._lock.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if not self.residents:
                self._close()
            elif self._group is not None and not self._group.lost:
                self._group.run(_tidy, set(self.residents))
        except RunError:
            pass  # the workers are gone, and the next call rebuilds what they held
        finally:
            self._lock.release()

    def run(self, job: Callable[[WorkerGroup], Result]) -> Result:
        """`job(team)`, begun again whenever a worker is lost."""
        if self._group is not None:
            try:
                return job(self._group)
            except WorkerLost as loss:
                progress(f"{loss}; rebuilding the result on a new team of workers")
                self._group.close()
                self._group = None
        self._group, result = self.backend.run(lambda workers: (workers, job(workers)), keep=True)
        return result


class Rows(ABC):
    run: Location | None = None  # the stored run that has them
    resident = False

    @abstractmethod
    def restore(self, workers: WorkerGroup, with_edges: bool = True) -> Blocks:
        """Have the team hold the blocks. A job may rebind their fields, but never writes into their arrays."""

    def session(self, where: dict[str, Any]) -> Session:
        return Session(where)

    def plan(self, record: Record, learning: Learning | None, backend: Backend) -> Plan:
        size = record.summary["nodes"], record.summary["edges"], record.width
        return plan(*size, None, learning, backend.capacity(), backend.distributed)

    def close(self) -> None:  # noqa: B027  (only workers hold anything that must be given back)
        pass


class Gathered(Rows):
    def __init__(self, partition: RowPartition, blocks: list[Block]) -> None:
        self._partition, self._blocks = partition, blocks

    def restore(self, workers: WorkerGroup, with_edges: bool = True) -> Blocks:
        return Blocks.build(workers, self._partition, _fresh, self._blocks)


class Stored(Rows):
    run: Location

    def __init__(self, run: Location, record: Record) -> None:
        self.run, self._record = run, record

    def restore(self, workers: WorkerGroup, with_edges: bool = True) -> Blocks:
        progress(f"reading {self.run.name}")
        blocks = read_blocks(workers, self.run, self._record, with_edges)
        if read_summary(self.run) != self._record.summary:
            raise InputError(f"{self.run.name} was replaced after it was opened. Open it again.")
        return blocks


class Resident(Rows):
    """On the workers of a session. `rebuild` makes the blocks anew on a team that does not have them."""

    resident = True

    def __init__(self, blocks: Blocks, session: Session, rebuild: Callable[[WorkerGroup], Blocks]) -> None:
        self._partition, self._rebuild, self._name = blocks.partition, rebuild, uuid.uuid4().hex
        self._session: Session | None = session
        blocks.workers.run(_put_aside, self._name)
        session.residents[self._name] = self

    def restore(self, workers: WorkerGroup, with_edges: bool = True) -> Blocks:
        if all(workers.run(_take_up, self._name)):
            return Blocks(workers, self._partition)
        blocks = self._rebuild(workers)
        workers.run(_put_aside, self._name)
        return blocks

    def session(self, where: dict[str, Any]) -> Session:
        return self._session if self._session is not None and where in ({}, self._session.where) else Session(where)

    def plan(self, record: Record, learning: Learning | None, backend: Backend) -> Plan:
        """The blocks count toward what the workers use already."""
        return plan(record.summary["nodes"], 0, 0, None, learning, backend.capacity(), backend.distributed)

    def close(self) -> None:
        if self._session is not None:
            with self._session as session:
                del session.residents[self._name]
            self._session = None


def keep(blocks: Blocks, session: Session, rebuild: Callable[[WorkerGroup], Blocks]) -> Rows:
    if session.backend.distributed and sum(blocks.map(_size)) > SMALL_BYTES:
        return Resident(blocks, session, rebuild)
    return Gathered(blocks.partition, blocks.map(_fresh))


def _fresh(block: Block) -> Block:
    return dataclasses.replace(block, columns=dict(block.columns), state=TypedState(), scratch={})


def _size(block: Block) -> int:
    return block.u.nbytes + block.ids.nbytes + (0 if block.adjacency is None else 12 * block.adjacency.nnz)


class _Persisted(dict[str, list[Block]]):
    """The blocks of each result that lives on this worker."""


def _persisted(comm: Communicator) -> _Persisted:
    return comm.state.get(_Persisted) or comm.state.put(_Persisted())


def _put_aside(comm: Communicator, name: str) -> None:
    _persisted(comm)[name] = [_fresh(block) for block in local_blocks(comm)]


def _take_up(comm: Communicator, name: str) -> bool:
    blocks = _persisted(comm).get(name)
    set_local_blocks(comm, [_fresh(block) for block in blocks or []])
    return blocks is not None


def _tidy(comm: Communicator, names: set[str]) -> None:
    results = {name: blocks for name, blocks in _persisted(comm).items() if name in names}
    comm.state.clear()
    comm.state.put(_Persisted(results))
