"""Formats whose header counts the nodes, numbered from 1, and the entries: Matrix Market, DIMACS, PACE and METIS."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import limits, text
from dgs.io.edges import EdgeSource, cut
from dgs.io.numbers import Place, first_true, in_threads, to_numbers
from dgs.io.options import ReadOptions
from dgs.io.paths import Location
from dgs.io.tables.cells import blank_lines, single_spaced, split_cells
from dgs.io.tables.table import Table
from dgs.io.weights import MEANINGS, weighted


@dataclass(frozen=True)
class Header:
    """The first line that is no comment. Only the top of the file is read for it, so a wild count fails at once."""

    location: Location
    comments: bytes
    line: int
    words: list[str]

    @classmethod
    def find(cls, location: Location, comments: bytes) -> "Header":
        for whole in (False, True):
            content = text.read_text(location) if whole else text.read_top(location)
            for line, raw in enumerate(io.BytesIO(content), 1):
                if raw.strip() and raw.lstrip()[0] not in comments and (whole or raw.endswith(b"\n")):
                    return cls(location, comments, line, raw.decode(errors="replace").split())
        raise InputError(f"{location.name} is empty: it has no header line")

    @property
    def place(self) -> str:
        return f"{self.location.name}, line {self.line}"

    def counts(self, pattern: str, expected: str) -> list[int]:
        """The groups of the pattern, the first of which counts the nodes."""
        match = re.fullmatch(pattern, " ".join(self.words), re.ASCII | re.IGNORECASE)
        if not match or any(len(word) > 40 for word in self.words):
            raise InputError(
                f"{self.place}: expected {expected}, not {' '.join(self.words)[:60]!r}; "
                "correct it, or name another --format"
            )
        counts = [int(group or 0) for group in match.groups()]
        limits.check_nodes(self.place, counts[0])
        return counts

    def body(self) -> bytes:
        return single_spaced(text.from_line(text.read_text(self.location), self.line + 1))

    def table(self, body: bytes, width: int) -> Table:
        columns = [f"column {index + 1}" for index in range(width)]
        return split_cells(blank_lines(body, self.comments), " ", columns, self.location.name, self.line + 1)

    def expect(self, promised: int, found: int, what: str) -> None:
        if promised != found:
            cause = "it may be cut short" if found < promised else "correct the header"
            raise InputError(
                f"{self.place}: the header promises {promised:,} {what}, but the file has {found:,}; {cause}"
            )

    def source(
        self,
        format: str,
        nodes: int,
        src: pa.Array,
        dst: pa.Array,
        values: np.ndarray | None,
        meaning: str,
        place: Place,
    ) -> EdgeSource:
        understood = {"format": format, "weights": MEANINGS["none" if values is None else meaning]}
        return cut(
            self.location.name,
            weighted(src, dst, values, meaning, place),
            understood,
            pa.table({"node": np.arange(1, nodes + 1)}),
        )


def node_numbers(cells: pa.Array | pa.ChunkedArray, nodes: int, place: Place) -> pa.Array:
    def convert(chunk: pa.Array) -> pa.Array:
        plain = pc.and_(pc.ascii_is_decimal(chunk), pc.less(pc.binary_length(chunk), 19))
        return (chunk if pc.all(plain).as_py() else pc.if_else(plain, chunk, None)).cast(pa.int64()).fill_null(0)

    numbers = np.asarray(in_threads(convert, cells))
    if len(numbers) and not 1 <= numbers.min() <= numbers.max() <= nodes:
        row = int(((numbers < 1) | (numbers > nodes)).argmax())
        raise InputError(
            f"{place(row)}: {cells[row].as_py()!r} is not a node; the header numbers them from 1 to {nodes:,}"
        )
    return pa.array(numbers)


def _values(table: Table, column: int, meaning: str) -> np.ndarray | None:
    if column >= len(table.columns) or meaning == "none":
        return None
    return table.numbers([table.columns[column]])[:, 0]


def read_matrix_market(location: Location, options: ReadOptions) -> EdgeSource:
    banner = re.match(
        r"\s*%+matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)\s+(\S+)",
        text.read_top(location)[:500].decode(errors="replace").lower(),
    )
    if not banner:
        raise InputError(
            f"{location.name}, line 1: expected a banner such as '%%MatrixMarket matrix coordinate real general'"
        )
    storage, field, symmetry = banner.groups()
    meaning = options.weights or "similarity"
    if (field == "complex" or symmetry == "skew-symmetric") and (meaning != "none" or storage == "array"):
        raise InputError(
            f"{location.name}, line 1: a {field} {symmetry} matrix holds no similarities; "
            "--weights none reads the pattern of a sparse one"
        )
    header, format = Header.find(location, b"%"), f"Matrix Market ({storage} {field} {symmetry})"
    nodes, columns, *entries = header.counts(
        r"(\d+) (\d+)" + r" (\d+)" * (storage == "coordinate"), "the size of the matrix"
    )
    if nodes != columns:
        raise InputError(f"{header.place}: the matrix is {nodes:,} by {columns:,}, but an adjacency matrix is square")
    if entries:
        table = header.table(header.body(), {"pattern": 2, "complex": 4}.get(field, 3))
        header.expect(entries[0], len(table.data), "entries")
        src, dst = (node_numbers(table.data[end], nodes, table.place) for end in (0, 1))
        return header.source(format, nodes, src, dst, _values(table, 2, meaning), meaning, table.place)
    table = header.table(header.body(), 1)
    header.expect(nodes**2 if symmetry == "general" else nodes * (nodes + 1) // 2, len(table.data), "entries")
    values = table.numbers(table.columns)[:, 0]
    filled = values != 0
    ends = np.divmod(np.arange(nodes**2), nodes) if symmetry == "general" else np.triu_indices(nodes)  # by columns
    dst, src = (pa.array(end[filled] + 1) for end in ends)
    return header.source(format, nodes, src, dst, values[filled], meaning, table.where(filled).place)


def read_dimacs(location: Location, options: ReadOptions) -> EdgeSource:
    """DIMACS edge lines start with `a` or `e`; those of PACE are bare."""
    header = Header.find(location, b"c#%")
    nodes, entries = header.counts(r"p \S+ (\d+) (\d+)(?: \d+)?", "'p PROBLEM NODES EDGES'")
    problem = header.words[1].lower()
    body = blank_lines(header.body(), b"cn#%")
    first = re.search(rb"[^\n]+", body)
    words = first[0].split() if first else []
    lettered = int(bool(words) and words[0] in (b"a", b"e"))
    table = replace(header, comments=b"").table(body, lettered + (3 if len(words) - lettered > 2 else 2))
    header.expect(entries, len(table.data), "edges")
    if lettered and (row := first_true(pc.not_equal(table.data[0], words[0].decode()))) is not None:
        raise InputError(f"{table.place(row)}: expected an edge, which starts with {words[0].decode()!r}")
    src, dst = (node_numbers(table.data[lettered + end], nodes, table.place) for end in (0, 1))
    meaning = options.weights or ("distance" if problem == "sp" else "similarity")
    format = f"{'DIMACS' if lettered else 'PACE'} (p {problem})"
    return header.source(format, nodes, src, dst, _values(table, lettered + 2, meaning), meaning, table.place)


def read_metis(location: Location, options: ReadOptions) -> EdgeSource:
    """Line i lists the neighbours of node i, so an empty line is a node too."""
    header = Header.find(location, b"%")
    nodes, edges, code, constraints = header.counts(
        r"(\d+) (\d+)(?: ([01]{1,3})(?: (\d{1,6}))?)?", "'NODES EDGES [FORMAT [NODE WEIGHTS]]'"
    )
    skipped, stride = code // 100 + code // 10 % 10 * (constraints or 1), 1 + code % 10
    lines = pc.split_pattern(pa.array([header.body().removesuffix(b"\n")], pa.large_string()), "\n").flatten()
    numbers = np.flatnonzero(~np.asarray(pc.starts_with(lines, "%")))
    filled = np.asarray(pc.not_equal(lines, ""))[numbers]
    found = max(min(nodes, len(numbers)), int(np.flatnonzero(filled).max(initial=-1)) + 1)
    if found > nodes or (found < nodes and skipped):
        header.expect(nodes, found, "lines of nodes")  # editors drop the empty lines of isolated nodes at the end
    owners = np.flatnonzero(filled)
    words = pc.split_pattern(lines.take(numbers[owners]), " ")
    counts = np.asarray(pc.list_value_length(words), np.int64)

    def line_of(node: int) -> str:
        return f"{location.name}, line {header.line + 1 + numbers[node]}"

    if (odd := (counts < skipped) | ((counts - skipped) % stride > 0)).any():
        raise InputError(
            f"{line_of(owners[odd.argmax()])}: {counts[odd.argmax()]} numbers do not fit the format code {code:03}"
        )
    position = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts + skipped, counts)
    at = np.flatnonzero((position >= 0) & (position % stride == 0))
    src = np.repeat(owners, counts)[at]
    header.expect(2 * edges, len(at), f"neighbours (both ends of {edges:,} edges)")

    def place(entry: int) -> str:
        return line_of(src[entry])

    cells, meaning = words.flatten(), options.weights or "similarity"
    values = to_numbers(pa.chunked_array([cells.take(at + 1)]), place) if stride == 2 and len(at) else None
    dst = node_numbers(cells.take(at), nodes, place)
    return header.source("METIS", nodes, pa.array(src + 1), dst, values, meaning, place)
