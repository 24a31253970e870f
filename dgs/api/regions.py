"""The columns of the node table that totals are taken by."""

from dgs.core.errors import InputError
from dgs.estimation.regions import RegionColumns
from dgs.io.large_nodes import NodeTable
from dgs.io.tables.table import Table


def region_columns(nodes: NodeTable | None, regions: str | None, total_weight: str | None) -> RegionColumns:
    if regions is None and total_weight is None:
        return RegionColumns()
    if nodes is None or nodes.num_columns == 1:
        name = "--regions" if regions is not None else "--total-weight"
        raise InputError(f"{name} names a column of the node table, and this graph has none. Give one with --nodes.")
    table = Table("the node table", nodes.schema.empty_table())
    label = None if regions is None else table.named(regions, "--regions")
    return RegionColumns(nodes, label, None if total_weight is None else table.named(total_weight, "--total-weight"))
