"""The graph, basis and picks of an unfinished run, kept to carry on after a lost worker or a killed driver."""

import contextlib
import hashlib
from typing import Any

import numpy as np

from dgs.core.errors import InputError
from dgs.core.version import VERSION
from dgs.parallel.blocks import Block, Blocks
from dgs.parallel.communicator import WorkerGroup
from dgs.parallel.partition import RowPartition
from dgs.store import files, parts
from dgs.store.files import Stage
from dgs.store.output import CHECKPOINT, PICKS_CHECKPOINT, Output


class PicksFile:
    """The values of one selection. It takes over those of a killed job; without an output they stay in memory."""

    def __init__(self, output: Output | None) -> None:
        self._output, self._stored = output, dict[str, dict[str, Any]]()
        for stage in output.other_stages() if output else ():
            with contextlib.suppress(OSError, ValueError):  # absent, or cut short
                self._stored |= files.read_json(stage.folder / PICKS_CHECKPOINT)
        if self._stored:
            self.write()

    def values(self, key: str) -> dict[str, Any]:
        """Those of the selection with this fingerprint, to be changed in place. All others are dropped."""
        self._stored = {key: self._stored.get(key, {})}
        return self._stored[key]

    def write(self) -> None:
        if self._output is not None:
            file = self._output.stage.folder / PICKS_CHECKPOINT
            files.write_json(draft := files.beside(file, f"new-{PICKS_CHECKPOINT}"), self._stored)
            files.move(draft, file)


def fingerprint(blocks: Blocks, settings: list[Any]) -> str:
    """Of the graph as it was read, not of its files' names and dates, and of all else that the basis depends on."""
    return hashlib.sha256(files.json_bytes([VERSION, settings, blocks.map(_digest)])).hexdigest()


def selection_fingerprint(blocks: Blocks, settings: list[Any]) -> str:
    """Also of the model's values for each node."""
    return fingerprint(blocks, [settings, blocks.map(_columns_digest)])


def save_graph(blocks: Blocks, output: Output) -> None:
    blocks.map(parts.write_graph, output.stage)


def load_graph(workers: WorkerGroup, output: Output, partition: RowPartition) -> Blocks | None:
    """What `save_graph` wrote in this job, unless it is damaged."""
    items = [(output.stage.result, shape, False, True) for shape in parts.shapes(partition, 0, 0)]
    try:
        return Blocks.build(workers, partition, parts.read_block, items)
    except InputError:
        return None


def save(blocks: Blocks, output: Output, key: str, k: int, results: dict[str, Any]) -> None:
    """The parts are those of the run itself, so a checkpoint costs no extra writing."""
    files.remove(output.stage.folder / CHECKPOINT)
    blocks.map(parts.write_basis, output.stage, k)
    _mark(output, key, results)


def resume(blocks: Blocks, output: Output, key: str, k: int) -> dict[str, Any] | None:
    """If an intact checkpoint has this key, fill the blocks from it and return its results. All others are dropped."""
    for stage in (output.stage, *output.other_stages()):
        if (results := _load(blocks, stage, key, k)) is not None:
            if stage is not output.stage:
                blocks.map(parts.duplicate_parts, stage.result, output.stage, [parts.BASIS])
                _mark(output, key, results)
            break
    output.remove_other_stages()
    return results


def _load(blocks: Blocks, stage: Stage, key: str, k: int) -> dict[str, Any] | None:
    try:
        stored = files.read_json(stage.folder / CHECKPOINT)
    except (OSError, ValueError):  # absent, or cut short
        return None
    if stored["key"] != key:
        return None
    try:
        blocks.map(parts.read_basis, stage.result, k)
    except InputError:
        return None
    return stored["results"]


def _mark(output: Output, key: str, results: dict[str, Any]) -> None:
    files.write_json(output.stage.folder / CHECKPOINT, {"key": key, "results": results})


def _columns_digest(block: Block) -> dict[str, str]:
    return {name: hashlib.sha256(values.tobytes()).hexdigest() for name, values in block.columns.items()}


def _digest(block: Block) -> str:
    assert block.adjacency is not None
    digest = hashlib.sha256(str(block.ids.type).encode())
    ids = block.ids.to_numpy(zero_copy_only=False)
    digest.update(repr(ids.tolist()).encode() if ids.dtype == object else ids.tobytes())
    for array in (block.adjacency.indptr, block.adjacency.indices):
        digest.update(np.ascontiguousarray(array, np.int64).data)
    digest.update(np.ascontiguousarray(block.adjacency.data).data)
    return digest.hexdigest()
