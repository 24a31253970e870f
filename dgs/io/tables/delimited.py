"""CSV and its kin as people save them: the delimiter, comments, and rows that are not data."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError
from dgs.io import limits
from dgs.io.ids import SPREADSHEET_ERROR
from dgs.io.numbers import is_number
from dgs.io.options import TextOptions
from dgs.io.tables import aliases
from dgs.io.tables.cells import blank_lines, single_spaced, split_cells
from dgs.io.tables.header import Row, find_start
from dgs.io.tables.table import Table, headings
from dgs.io.text import from_line

_SAMPLE_LINES = 200
_COMMENT = r"[#%]([ \t#%]|$)|```"  # `#word` can be an id, and is a comment only where it cannot be a row
_BYTES_PER_COLUMN = 2000
BARE = TextOptions(header=False, delimiter=" ")


@dataclass(frozen=True)
class Dialect:
    """What the top of a file says of its rows."""

    delimiter: str
    columns: list[str]
    has_header: bool
    first_line: int  # of the rows
    numbered: bool  # whether rows begin with a number
    decimal: str | None

    def split(self, body: bytes, name: str, first_line: int) -> Table:
        if self.delimiter == " " and b'"' not in body:
            body = single_spaced(body)
        comment = f"(?!{SPREADSHEET_ERROR[1:]})".encode() if self.numbered else rb"(?=[ \t#%\n]|$)"
        body = blank_lines(blank_lines(body, b"#%", comment), b"`", b"``")
        table = split_cells(body, self.delimiter, self.columns, name, first_line)
        table = _unescaped(table) if b"'" in body or "'" in "".join(self.columns) else table
        return _tidy(replace(table, decimal=self.decimal, has_header=self.has_header))


def read_delimited(text: bytes, name: str, options: TextOptions, *, edges: bool = False) -> Table:
    dialect = find_dialect(text, name, options, edges)
    table = dialect.split(from_line(text, dialect.first_line), name, dialect.first_line)
    if edges and not table.has_header and options.header is None:
        _refuse_possible_header(table)
    return table


def find_dialect(text: bytes, name: str, options: TextOptions, edges: bool) -> Dialect:
    """With `edges`, a row has two ids, so that more is needed to take it for a header."""
    sample, comments, declared = _sample(text, name, options.memory_limit)
    delimiter = options.delimiter or declared or _find_delimiter(list(sample.values()))
    rows = [row for line, content in sample.items() if (row := Row(line, _split(content, delimiter))).filled]
    if not rows:
        raise InputError(f"{name} is empty: it has no rows")
    plain = [row for row in rows if not row.cells[0].startswith(("#", "%"))]
    numbered = bool(plain) and all(is_number(row.cells[0]) for row in plain)
    if numbered:  # then `#word` is no id, but `#N/A` stands where one was
        comments |= {row.line: sample[row.line] for row in rows if not is_number(row.cells[0])}
        rows = [row for row in rows if is_number(row.cells[0]) or re.match(SPREADSHEET_ERROR, row.cells[0])]
    width = _usual_width([len(row.cells) for row in rows])
    start, has_header = find_start(rows, width, options.header, edges)
    top, place = rows[start], f"{name}, line {rows[start].line}"
    if has_header and edges and _are_counts(top.cells):
        cells = []
    elif has_header:
        cells = _header_cells(top, rows[start + 1 :], sample[top.line].startswith('"'), width, place)
    else:
        cells = [] if options.header is False else _commented_header(comments.get(top.line - 1, ""), delimiter, width)
    columns = headings(cells or [""] * width, place)
    return Dialect(delimiter, columns, bool(cells), top.line + has_header, numbered, options.decimal)


def _sample(text: bytes, name: str, memory_limit: int | None) -> tuple[dict[int, str], dict[int, str], str | None]:
    """The first lines with content and the comments among them, by line number, and the delimiter of a `sep=` line."""
    sample: dict[int, str] = {}
    comments: dict[int, str] = {}
    delimiter, size = None, 0
    for line, raw in enumerate(io.BytesIO(text), 1):
        if raw.isspace():
            continue
        if len(raw) > 1 << 18:
            cells = max(map(raw.count, b",;| \t"))
            need, way_out = cells * _BYTES_PER_COLUMN, "write a row for each node or reading"
            limits.check_free_memory(f"{name}, line {line}", f"{cells:,} columns", need, way_out, memory_limit)
        content = raw.decode().rstrip("\n")
        if not sample and (declared := re.fullmatch(r'(?i)"?sep=([\t !#-~])"?[,;\t]*', content)):
            delimiter = declared[1]
        elif re.match(_COMMENT, content):
            comments[line] = content
        elif content.strip():
            sample[line] = content
            size += len(content)
            if len(sample) == _SAMPLE_LINES or (size > 1 << 18 and len(sample) > 10):
                break
    return sample, comments, delimiter


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:  # one enormous cell
        return [line]


def _usual_width(widths: list[int]) -> int:
    """Titles stand at the top, so the lower half decides, and the upper half only breaks a tie."""
    lower = Counter(widths[(len(widths) - 1) // 2 :])
    return max(lower, key=lambda width: (lower[width], widths.count(width), width), default=0)


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that splits the longest run of lines alike; spaces if none does."""
    lines = [line for line in lines if not line.startswith(("#", "%"))] or lines
    runs = {}
    for delimiter in "\t;,|":
        widths = [len(_split(line, delimiter)) for line in lines]
        if (width := _usual_width(widths)) > 1:
            runs[delimiter] = max(len(list(run)) for key, run in groupby(widths) if key == width)
    if not runs:
        return " "
    best = max(runs, key=runs.__getitem__)
    words = [_split(line, " ") for line in lines]
    if len(words[0]) > 1 and all(len(row) == len(words[0]) for row in words):
        flat = [word for row in words for word in row]
        pairs = len(words[0]) == 2 and "," in lines[0] and not is_number(words[0][0])  # like `Node 1,5`
        if best == "," and not pairs and all(is_number(word) for word in flat if "," in word):
            return " "  # the commas are decimal marks
        if best == "\t" and all(map(is_number, flat)) and len(words[0]) != len(_split(lines[0], best)):
            return " "  # tabs and spaces mixed
    return best


def _are_counts(cells: list[str]) -> bool:
    """A header of two or three numbers counts nodes and edges, unless pandas numbered the columns."""
    return len(cells) <= 3 and all(map(str.isdecimal, cells)) and cells[0] != "0"


def _header_cells(header: Row, below: list[Row], quoted: bool, width: int, place: str) -> list[str]:
    if len(header.cells) < width and sum(row.width > len(header.cells) for row in below) > len(below) / 2:
        if quoted and len(header.cells) == width - 1:
            return ["", *header.cells]  # R writes no heading for its row names
        raise InputError(
            f"{place}: {len(header.cells)} column names, but the rows have {width} cells; name every column. "
            "Numbers with a decimal comma need quotation marks, or semicolons between them"
        )
    return header.cells + [""] * (width - len(header.cells)) if header.width <= width else header.cells


def _commented_header(comment: str, delimiter: str, width: int) -> list[str]:
    """Column names in the comment just above the table, as SNAP and NumPy write them."""
    for separator in (delimiter, " ", ","):
        row = Row(0, _split(comment.lstrip("#% \t"), separator))
        if len(row.cells) == width and row.known_names >= 2:
            return row.cells
    return []


def _unescaped(table: Table) -> Table:
    """Without the apostrophe that keeps a spreadsheet from running text as a formula, as in dgs's own exports."""

    def unescape(cells: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(cells, r"^'('*[=+\-@\t\r])", r"\1")

    columns = headings(unescape(pa.array(table.columns)).to_pylist(), table.name)
    return replace(table, data=pa.table([unescape(cells) for cells in table.data.columns], columns))


def _tidy(table: Table) -> Table:
    """Drop columns with neither name nor content, and repeats of the header."""
    rows = len(table.data)
    used = [
        column for column in table.columns if not aliases.is_unnamed(column) or table.data[column].null_count < rows
    ]
    if not used:
        raise InputError(f"{table.name} is empty: it has no rows")
    table = table.read(used)
    if table.has_header and len(used) > 1 and not all(map(is_number, outer := [used[0], used[-1]])):
        repeats = pc.and_(*(pc.equal(table.data[column], column) for column in outer))
        table = table.where(~np.asarray(pc.fill_null(repeats, False)))
    return table


def _refuse_possible_header(table: Table) -> None:
    """Words that name no node of another edge may as well be the names of columns."""
    cells = [column[0].as_py() or "" for column in table.data.columns if len(column) > 1]
    if len(cells) < 2 or any(map(is_number, cells)):
        return
    if not any(pc.any(pc.is_in(column[1:], pa.array(cells[:2]))).as_py() for column in table.data.columns[:2]):
        raise InputError(
            f"{table.place(0)}: {cells[0]!r}, {cells[1]!r} could be column names or an edge; "
            "give --header or --no-header"
        )
