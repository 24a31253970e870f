"""CSV and its kin as people save them: finding the delimiter, the header and where the table starts."""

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
from dgs.io import names
from dgs.io.cells import blank_lines, single_spaced, split_cells
from dgs.io.numbers import MISSING, is_number
from dgs.io.options import TextOptions
from dgs.io.table import Table, headings
from dgs.io.text import from_line

_SAMPLE_LINES = 200
_TITLE_LINES = 30
_COMMENT = r"[#%]([ \t#%]|$)|```"  # `#word` can be an id, and is a comment only where it cannot be a row
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d|\d\d?[ -][A-Za-z]{3,9}[ -]\d"
_TOTAL = r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?"


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def usual_names(self) -> int:
        return sum(names.is_usual(cell) for cell in self.cells[:50])


def is_date(cell: str) -> bool:
    return re.match(_DATE, cell) is not None


def read_delimited(text: bytes, name: str, options: TextOptions, *, edges: bool = False) -> Table:
    """With `edges`, a row has two ids, so that more is needed to take it for a header."""
    sample, comments, delimiter = _sample(text)
    if not sample:
        raise InputError(f"{name} is empty: it has no rows")
    delimiter = options.delimiter or delimiter or _find_delimiter(list(sample.values()))
    rows = [_Row(line, _split(content, delimiter)) for line, content in sample.items()]
    rows = [row for row in rows if row.filled]
    if not rows:
        raise InputError(f"{name} is empty: it has no rows")
    numeric_ids = delimiter == " " and all(
        is_number(row.cells[0]) or row.cells[0].startswith(("#", "%")) for row in rows
    )
    if numeric_ids and (plain := [row for row in rows if is_number(row.cells[0])]):
        comments |= {row.line: sample[row.line] for row in rows if not is_number(row.cells[0])}
        rows = plain
    width = _usual_width([len(row.cells) for row in rows])
    start, has_header = _find_start(rows, width, options.header, edges, name)
    cells = rows[start].cells if has_header else _commented_header(comments, rows[start].line, delimiter, width)
    first = rows[start].line + has_header
    columns = headings((cells + [""] * width)[: max(width, _last_filled(cells))], f"{name}, line {rows[start].line}")
    body = from_line(text, first)
    if delimiter == " " and b'"' not in body:
        body = single_spaced(body)
    body = blank_lines(body, b"#%", b"" if numeric_ids else rb"(?=[ \t#%\n]|$)")
    table = replace(split_cells(body, delimiter, columns, name, first), decimal=options.decimal, has_header=bool(cells))
    table = _tidy(table)
    if edges and not cells and options.header is None:
        _refuse_possible_header(table)
    return table


def _sample(text: bytes) -> tuple[dict[int, str], dict[int, str], str | None]:
    """The first lines with content and the comments among them, by line number, and the delimiter of a `sep=` line."""
    sample: dict[int, str] = {}
    comments: dict[int, str] = {}
    delimiter, size = None, 0
    for line, raw in enumerate(io.BytesIO(text), 1):
        content = raw.decode().rstrip("\n")
        if not sample and (declared := re.fullmatch(r'(?i)"?sep=([\t -~])"?[,;\t]*', content)):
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
        line = " ".join(re.split("[ \t]+", line.strip()))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:  # one enormous cell
        return [line]


def _last_filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _usual_width(widths: list[int]) -> int:
    """Titles stand at the top, so the lower half decides, and the upper half only breaks a tie."""
    lower = Counter(widths[(len(widths) - 1) // 2 :])
    return max(lower, key=lambda width: (lower[width], widths.count(width), width))


def _find_delimiter(lines: list[str]) -> str:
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
        if best == "," and all(is_number(word) for word in flat if "," in word):
            return " "  # the commas are decimal marks
        if best == "\t" and all(map(is_number, flat)) and len(words[0]) > len(_split(lines[0], best)):
            return " "  # tabs and spaces mixed
    return best


def _find_start(rows: list[_Row], width: int, header: bool | None, edges: bool, name: str) -> tuple[int, bool]:
    """The row that starts the table, and whether it is a header. What stands above it is a title."""
    start = 0
    while start < min(len(rows) - 1, _TITLE_LINES) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    if header is not False:
        for index, row in enumerate(rows[:_TITLE_LINES]):
            below = rows[index + 1 :]
            apart = index > 0 and row.line > rows[index - 1].line + 1  # an empty line stands above it
            if width - 1 <= len(row.cells) and _has_usual_names(
                row, 1 if not edges and (index <= start or apart) else 2
            ):
                # Details of an export ("Date: ...") and group headings can have usual names too.
                rivals = [other for other in below[:6] if other.usual_names >= row.usual_names]
                if not any(_has_usual_names(other, 1) and _outranks(other, row, rows) for other in rivals):
                    return index, True
        if header or _stands_over_numbers(rows[start], rows[start + 1 :], edges):
            return start, True
    # Without a header, a short row at the top could be a broken row of data.
    apart = start > 0 and rows[start].line > rows[start - 1].line + 1
    return (start if apart or is_number(rows[start].cells[0]) else 0), False


def _outranks(other: _Row, row: _Row, rows: list[_Row]) -> bool:
    if other.cells == row.cells or len(other.cells) < len(row.cells) - 1:
        return False
    above = rows[rows.index(other) - 1]
    return other.usual_names > row.usual_names or other.filled > row.filled or other.line > above.line + 1


def _is_title(row: _Row, following: _Row, width: int) -> bool:
    if is_number(row.cells[0]):
        return False
    if row.cells[0].startswith(("#", "%")) and len(row.cells) != width:
        return True
    unfit = (
        len(row.cells) < width - 1
        or _last_filled(row.cells) > width
        or (len(row.cells) < width and following.cells[-1] != "")
    )
    return unfit or (row.filled == 1 < width and bool(row.cells[0]))


def _has_usual_names(row: _Row, needed: int) -> bool:
    if row.usual_names < min(needed, len(row.cells)) or row.filled < min(2, len(row.cells)):
        return False
    numbers = [cell for cell in row.cells if is_number(cell)]
    if needed > 1:
        return not numbers
    # Numbers in a header are node ids or years. One letter beside them is more likely an id than a heading.
    return (
        not numbers
        or (all(cell.lstrip("-").isdecimal() for cell in numbers) and (len(row.cells[0]) != 1 or len(numbers) > 1))
        or (len(numbers) > 1 and len(row.cells[0]) > 1 and names.is_usual(row.cells[0]))
    )


def _stands_over_numbers(row: _Row, below: list[_Row], edges: bool) -> bool:
    numbers = [cell for cell in row.cells if is_number(cell)]
    if numbers and (edges or len(numbers) < 2 or not all(map(str.isdecimal, numbers))):
        return False
    if not row.cells[0] and row.filled == len(row.cells) - 1:
        return True  # pandas and R leave the heading of the row labels empty
    for index, cell in enumerate(row.cells[: 1 if numbers else 50]):
        under = [other.cells[index] for other in below if index < len(other.cells)]
        under = [value for value in under if value.lower() not in MISSING]
        worded = cell.lower() not in MISSING and not is_date(cell)
        if worded and sum(is_number(value) or is_date(value) for value in under) > len(under) / 2:
            return True
    return False


def _commented_header(comments: dict[int, str], line: int, delimiter: str, width: int) -> list[str]:
    """Column names in the comment just above the table, as SNAP and NumPy write them."""
    for separator in (delimiter, " ", ","):
        row = _Row(line - 1, _split(comments.get(line - 1, "").lstrip("#% \t"), separator))
        if len(row.cells) == width and row.usual_names >= 2:
            return row.cells
    return []


def _tidy(table: Table) -> Table:
    """Drop columns with neither name nor content, and repeats of the header. Refuse a row of totals."""
    if not len(table.data):
        return table
    used = [
        name for name in table.columns if not names.is_unnamed(name) or table.data[name].null_count < len(table.data)
    ]
    table = table.read(used)
    if table.has_header and len(used) > 1:
        repeats = pc.and_(*(pc.equal(table.data[column], column) for column in used[-2:]))
        if pc.any(repeats).as_py() and not any(map(is_number, used[-2:])):
            table = table.where(~np.asarray(pc.fill_null(repeats, False)))
    if len(table.data) > 2 and re.fullmatch(_TOTAL, label := table.data[0][-1].as_py() or "") and _sums_up(table):
        raise InputError(f"{table.place(len(table.data) - 1)}: {label!r} is a row of totals, not data; remove it")
    return table


def _sums_up(table: Table) -> bool:
    if is_number(label := table.data[0][-2].as_py() or "") or is_date(label):
        return True
    for column in table.columns[1:]:
        try:
            *values, last = table.numbers([column])[:, 0]
        except InputError:
            continue
        if np.isclose(last, np.nansum(values) / np.array([1, len(values)]), rtol=1e-3).any():
            return True
    return False


def _refuse_possible_header(table: Table) -> None:
    """Words that name no node of another edge may as well be the names of columns."""
    cells = [column[0].as_py() or "" for column in table.data.columns]
    if len(table.data) < 2 or len(cells) < 2 or any(map(is_number, cells)):
        return
    if not any(pc.any(pc.is_in(column[1:], pa.array(cells[:2]))).as_py() for column in table.data.columns[:2]):
        raise InputError(
            f"{table.place(0)}: {cells[0]!r}, {cells[1]!r} could be column names or an edge; "
            "give --header or --no-header"
        )
