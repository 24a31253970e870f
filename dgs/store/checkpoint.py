"""The basis of an unfinished run, kept so that the same job can carry on after a lost worker or a killed driver."""

import hashlib
from typing import Any

import numpy as np

from dgs.core.errors import InputError
from dgs.core.version import VERSION
from dgs.parallel.blocks import Block, Blocks
from dgs.store import files, parts
from dgs.store.files import Stage
from dgs.store.output import CHECKPOINT, Output
from dgs.store.run import write_parts


def fingerprint(blocks: Blocks, settings: list[Any]) -> str:
    """Of the graph as it was read, not of its files' names and dates, and of all else that the basis depends on."""
    return hashlib.sha256(files.json_bytes([VERSION, settings, blocks.map(_digest)])).hexdigest()


def save(blocks: Blocks, output: Output, key: str, k: int, results: dict[str, Any]) -> None:
    """The parts are those of the run itself, so a checkpoint costs no extra writing."""
    files.remove(output.stage.folder / CHECKPOINT)
    write_parts(blocks, output.stage, k)
    _mark(output, key, results)


def resume(blocks: Blocks, output: Output, key: str, k: int) -> dict[str, Any] | None:
    """If an intact checkpoint has this key, fill the blocks from it and return its results. All others are dropped."""
    for stage in (output.stage, *output.other_stages()):
        if (results := _load(blocks, stage, key, k)) is not None:
            if stage is not output.stage:
                blocks.map(parts.duplicate_parts, stage.result, output.stage, [parts.BASIS])
                blocks.map(parts.write_graph, output.stage)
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


def _digest(block: Block) -> str:
    assert block.adjacency is not None
    digest = hashlib.sha256(str(block.ids.type).encode())
    ids = block.ids.to_numpy(zero_copy_only=False)
    digest.update(repr(ids.tolist()).encode() if ids.dtype == object else ids.tobytes())
    for array in (block.adjacency.indptr, block.adjacency.indices):
        digest.update(np.ascontiguousarray(array, np.int64).data)
    digest.update(np.ascontiguousarray(block.adjacency.data).data)
    return digest.hexdigest()
