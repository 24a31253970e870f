"""The name under which `reporting` knows a result's block store."""

from dgs.pipeline.block_stores import BlockStore as Rows

__all__ = ["Rows"]
