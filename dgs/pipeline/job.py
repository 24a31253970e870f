"""What the stages of one job have in common, and the value that each hands to the next."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from dgs.core.errors import recorded_warnings
from dgs.core.progress import begin_phase
from dgs.parallel.blocks import Blocks
from dgs.parallel.communicator import Result, WorkerGroup
from dgs.parallel.state import TypedState
from dgs.pipeline.block_stores import Session
from dgs.pipeline.settings import RunSource, Source
from dgs.store.checkpoint import PicksFile
from dgs.store.output import Output, publish
from dgs.store.record import PHASES, Record


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)

    @contextlib.contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        begin_phase(phase)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - start


@dataclass(frozen=True, eq=False)
class Context:
    """One attempt at a job. After a lost worker there is another, on a new worker group."""

    workers: WorkerGroup
    session: Session
    output: Output | None
    clock: Stopwatch
    warnings: list[str]  # all so far
    checkpoints: TypedState  # what the stages keep from one attempt to the next


@dataclass(frozen=True, eq=False)
class RunState:
    """A run as far as it has come: its large part on the workers, and its small part here."""

    blocks: Blocks
    record: Record
    recompute: Callable[[WorkerGroup], Blocks]  # the same blocks, for a result that has lost them


@dataclass(frozen=True, eq=False)
class Job:
    where: Mapping[str, Any]  # the arguments of `open_backend`
    output: Output | None
    clock: Stopwatch
    warnings: list[str]

    def run(self, stages: Callable[..., Result], source: Source, *settings: Any) -> Result:
        """`stages(context, source, *settings)`, begun again after a lost worker. Then the output is published."""

        def attempt(workers: WorkerGroup) -> Result:
            if self.output is not None and self.output.is_folder:
                self.output.need_access(workers)
            context = Context(workers, session, self.output, self.clock, self.warnings, checkpoints)
            return stages(context, source, *settings)

        where, checkpoints = dict(self.where), TypedState(PicksFile(self.output))
        with source.store.session(where) if isinstance(source, RunSource) else Session(where) as session:
            result = session.run(attempt)
        if self.output is not None:
            publish(self.output)
        return result


@contextlib.contextmanager
def open_job(where: Mapping[str, Any], output: Output | None = None) -> Iterator[Job]:
    """Lock the output and begin to record warnings. Inputs are opened inside, so that a refusal here comes first."""
    with recorded_warnings() as warnings, output or contextlib.nullcontext():
        yield Job(where, output, Stopwatch(), warnings)
