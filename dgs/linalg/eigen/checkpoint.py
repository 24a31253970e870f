"""Checkpoints of an iterative eigensolver, from which it resumes to the same bits on any number of workers.

A checkpoint is a file for each block's rows of X, and then one for the small state, which marks it as complete. The
set-up (elimination and multigrid levels) is computed again, but for the coarsest level's dense eigendecomposition.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dgs.linalg.pencil import Pencil
from dgs.parallel.communicator import Communicator

if TYPE_CHECKING:
    from dgs.linalg.eigen.subspace import Subspace

# The least time between checkpoints: in seconds, and as a multiple of the time that writing one takes.
_INTERVAL, _INTERVAL_AFTER_INTERRUPTION = (5.0, 20), (0.5, 3)
_ASSUMED_SECONDS_PER_BYTE = 1e-9  # until one has been written
_WORTH_CACHING = 0.5  # seconds
_STATE = "state"

Vectors = Mapping[str, tuple[Pencil, np.ndarray]]  # arrays with a row for each node of their pencil


class CheckpointStore(Protocol):
    """Named sets of arrays that belong to one eigenproblem. It pickles, and all workers see the same ones."""

    @property
    def interrupted(self) -> bool:
        """Whether an earlier attempt at this eigenproblem was cut short."""

    def names(self) -> list[str]: ...

    def write(self, name: str, arrays: Mapping[str, Any]) -> bool:
        """Whole or not at all, and say which."""

    def read(self, name: str) -> dict[str, np.ndarray] | None:
        """None if it is missing or damaged."""

    def remove(self, name: str) -> None: ...

    def discard_drafts(self) -> None: ...


def complete_checkpoints(store: CheckpointStore) -> list[str]:
    """Each is `phase.step`, and later steps of a phase come later."""
    return sorted(name.removesuffix(f".{_STATE}") for name in store.names() if name.endswith(f".{_STATE}"))


class Checkpoints:
    """Its methods are collectives. A `phase` names one loop of one solver. Without a store, nothing is kept."""

    def __init__(self, comm: Communicator, store: CheckpointStore | None) -> None:
        self._comm, self._store = comm, store
        self._last_time, self._seconds_per_byte = time.monotonic(), _ASSUMED_SECONDS_PER_BYTE
        self._stored_step: dict[str, int] = defaultdict(int)

    def cached(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Small arrays of one rank, stored if they were slow to compute. Not a collective."""
        if self._store is None:
            return compute()
        if (arrays := self._store.read(name)) is None:
            started, arrays = time.monotonic(), compute()
            if time.monotonic() - started >= _WORTH_CACHING:
                self._store.write(name, arrays)
        return arrays

    def offer(self, phase: str, step: int, space: "Subspace", state: Mapping[str, Any], others: Vectors) -> None:
        """Store X, `state` and `others`, if it is time to. A checkpoint that cannot be written is left out."""
        if (store := self._store) is None or step <= self._stored_step[phase]:
            return
        comm, vectors, started = self._comm, {"x": (space.pencil, space.x), **others}, time.monotonic()
        size = sum(pencil.partition.rows * array.shape[1] * array.itemsize for pencil, array in vectors.values())
        seconds, multiple = _INTERVAL_AFTER_INTERRUPTION if store.interrupted else _INTERVAL
        if not comm.bcast(started - self._last_time >= max(seconds, multiple * size * self._seconds_per_byte)):
            return
        name = f"{phase}.{step:06}"
        written = all(comm.map(lambda item: store.write(*item), _by_block(name, vectors).items()))
        small = {"values": space.values, "locked": space.locked, "rotation": space.accumulated_rotation, **state}
        if comm.apply_on_root(written, lambda all_written: _commit(store, phase, name, small, all(all_written))):
            self._stored_step[phase] = step
            comm.progress(f"basis: stored the vectors so far, in {time.monotonic() - started:.2f} s")
        self._last_time = time.monotonic()
        self._seconds_per_byte = (self._last_time - started) / size

    def restore(self, phase: str, space: "Subspace", others: Vectors) -> dict[str, np.ndarray] | None:
        """Fill X and `others` from the latest checkpoint and return its state. If none is intact, they stay zero."""
        if (store := self._store) is None:
            return None
        comm, vectors = self._comm, {"x": (space.pencil, space.x), **others}
        name, state = comm.apply_on_root(None, lambda _: _latest(store, phase))
        if state is None:
            return None
        if not all(comm.allgather(all(comm.map(lambda item: _fill(store, *item), _by_block(name, vectors).items())))):
            for _, array in vectors.values():
                array[:] = 0
            return None
        space.values, space.locked = state["values"], int(state["locked"])
        space.accumulated_rotation = state["rotation"]
        self._stored_step[phase] = int(name.rpartition(".")[2])
        comm.progress("basis: carrying on from the stored vectors")
        return state


def _by_block(name: str, vectors: Vectors) -> dict[str, dict[str, np.ndarray]]:
    """For the file of each local block, its rows of each array."""
    files: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for key, (pencil, array) in vectors.items():
        for block, (start, stop) in zip(pencil.partition.blocks_of(pencil.comm), pencil.spans, strict=True):
            files[f"{name}.{block}"][key] = array[start:stop]
    return files


def _commit(store: CheckpointStore, phase: str, name: str, state: Mapping[str, Any], written: bool) -> bool:
    """Complete the checkpoint and remove the phase's others or, failing that, remove this one."""
    complete = written and store.write(f"{name}.{_STATE}", state)
    for file in store.names():
        if file.startswith(f"{phase}.") and file.startswith(f"{name}.") != complete:
            store.remove(file)
    store.discard_drafts()
    return complete


def _latest(store: CheckpointStore, phase: str) -> tuple[str, dict[str, np.ndarray] | None]:
    names = [name for name in complete_checkpoints(store) if name.startswith(f"{phase}.")]
    return (names[-1], store.read(f"{names[-1]}.{_STATE}")) if names else ("", None)


def _fill(store: CheckpointStore, name: str, targets: dict[str, np.ndarray]) -> bool:
    arrays = store.read(name)
    if arrays is None or _shapes(arrays) != _shapes(targets):
        return False
    for key, target in targets.items():
        target[:] = arrays[key]
    return True


def _shapes(arrays: dict[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {key: array.shape for key, array in arrays.items()}
