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
from dgs.runtime.backend import Backend, open_backend
from dgs.runtime.blocks import Block, Blocks, held_blocks, hold_blocks
from dgs.runtime.layout import Layout
from dgs.runtime.team import Member, MemberLost, Result, Team
from dgs.store.run import Record, read_blocks, read_summary

SMALL_BYTES = 2**26


class Session:
    """A back end and its latest team. It ends with its last `with` block, unless results still live on that team."""

    def __init__(self, where: dict[str, Any]) -> None:
        self.where = where
        self.backend = open_backend(**where)
        self.residents: weakref.WeakValueDictionary[str, Resident] = weakref.WeakValueDictionary()
        self._team: Team | None = None
        self._lock = threading.RLock()
        self._close = weakref.finalize(self, self.backend.close)

    def __enter__(self) -> Self:
        self._lock.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if not self.residents:
                self._close()
            elif self._team is not None and not self._team.lost:
                self._team.run(_tidy, set(self.residents))
        except RunError:
            pass  # the workers are gone, and the next call rebuilds what they held
        finally:
            self._lock.release()

    def run(self, job: Callable[[Team], Result]) -> Result:
        """`job(team)`, begun again whenever a worker is lost."""
        if self._team is not None:
            try:
                return job(self._team)
            except MemberLost as loss:
                progress(f"{loss}; rebuilding the result on a new team of workers")
                self._team.close()
                self._team = None
        self._team, result = self.backend.run(lambda team: (team, job(team)), keep=True)
        return result


class Rows(ABC):
    run: Location | None = None  # the stored run that has them
    resident = False

    @abstractmethod
    def restore(self, team: Team, with_edges: bool = True) -> Blocks:
        """Have the team hold the blocks. A job may rebind their fields, but never writes into their arrays."""

    def session(self, where: dict[str, Any]) -> Session:
        return Session(where)

    def plan(self, record: Record, learning: Learning | None, backend: Backend) -> Plan:
        size = record.summary["nodes"], record.summary["edges"], record.width
        return plan(*size, None, learning, backend.capacity(), backend.distributed)

    def close(self) -> None:  # noqa: B027  (only workers hold anything that must be given back)
        pass


class Gathered(Rows):
    def __init__(self, layout: Layout, blocks: list[Block]) -> None:
        self._layout, self._blocks = layout, blocks

    def restore(self, team: Team, with_edges: bool = True) -> Blocks:
        return Blocks.build(team, self._layout, _fresh, self._blocks)


class Stored(Rows):
    run: Location

    def __init__(self, run: Location, record: Record) -> None:
        self.run, self._record = run, record

    def restore(self, team: Team, with_edges: bool = True) -> Blocks:
        progress(f"reading {self.run.name}")
        blocks = read_blocks(team, self.run, self._record, with_edges)
        if read_summary(self.run) != self._record.summary:
            raise InputError(f"{self.run.name} was replaced after it was opened. Open it again.")
        return blocks


class Resident(Rows):
    """On the workers of a session. `rebuild` makes the blocks anew on a team that does not have them."""

    resident = True

    def __init__(self, blocks: Blocks, session: Session, rebuild: Callable[[Team], Blocks]) -> None:
        self._layout, self._rebuild, self._name = blocks.layout, rebuild, uuid.uuid4().hex
        self._session: Session | None = session
        blocks.team.run(_put_aside, self._name)
        session.residents[self._name] = self

    def restore(self, team: Team, with_edges: bool = True) -> Blocks:
        if all(team.run(_take_up, self._name)):
            return Blocks(team, self._layout)
        blocks = self._rebuild(team)
        team.run(_put_aside, self._name)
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


def keep(blocks: Blocks, session: Session, rebuild: Callable[[Team], Blocks]) -> Rows:
    if session.backend.distributed and sum(blocks.map(_size)) > SMALL_BYTES:
        return Resident(blocks, session, rebuild)
    return Gathered(blocks.layout, blocks.map(_fresh))


def _fresh(block: Block) -> Block:
    return dataclasses.replace(block, columns=dict(block.columns), scratch={})


def _size(block: Block) -> int:
    return block.u.nbytes + block.ids.nbytes + (0 if block.adjacency is None else 12 * block.adjacency.nnz)


def _put_aside(member: Member, name: str) -> None:
    member.state.setdefault("results", {})[name] = [_fresh(block) for block in held_blocks(member)]


def _take_up(member: Member, name: str) -> bool:
    blocks = member.state.get("results", {}).get(name)
    hold_blocks(member, [_fresh(block) for block in blocks or []])
    return blocks is not None


def _tidy(member: Member, names: set[str]) -> None:
    results = {name: blocks for name, blocks in member.state.get("results", {}).items() if name in names}
    member.state.clear()
    member.state["results"] = results
