"""Telling the header of a table from the titles above it and the data below."""

from dataclasses import dataclass
from functools import cached_property

from dgs.io.numbers import MISSING, is_number
from dgs.io.tables import aliases
from dgs.io.times import is_date

_TITLE_LINES = 30
_SAMPLE_CELLS = 50  # of a row that may have a cell for each of a million nodes


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @cached_property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @cached_property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    @cached_property
    def known_names(self) -> int:
        return sum(map(aliases.is_known, self.cells[:_SAMPLE_CELLS]))

    @cached_property
    def numbers(self) -> list[str]:
        return [cell for cell in self.cells[:_SAMPLE_CELLS] if is_number(cell)]


def find_start(rows: list[Row], width: int, header: bool | None, edges: bool) -> tuple[int, bool]:
    """The row that starts the table, and whether it is a header. What stands above it is a title."""
    start = 0
    while start < min(len(rows) - 1, _TITLE_LINES) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    if header is not False:
        for index, row in enumerate(rows[:_TITLE_LINES]):
            needed = 1 if not edges and (index <= start or _stands_apart(rows, index)) else 2
            if len(row.cells) >= width - 1 and _has_known_names(row, needed) and _may_head(rows, start, index):
                return index, True
        if header or _stands_over_numbers(rows[start], rows[start + 1 :], edges):
            return start, True
    # Without a header, a short row of words at the top could be a broken row of data.
    return (start if _stands_apart(rows, start) or is_number(rows[start].cells[0]) else 0), False


def _stands_apart(rows: list[Row], index: int) -> bool:
    return index > 0 and rows[index].line > rows[index - 1].line + 1


def _is_title(row: Row, following: Row, width: int) -> bool:
    if is_number(row.cells[0]):
        return False
    return row.width > width or len(row.cells) < following.width or (row.width == 1 < width)


def _has_known_names(row: Row, needed: int) -> bool:
    if min(row.known_names, needed) < min(needed, len(row.cells)) or row.filled < min(2, len(row.cells)):
        return False
    if not row.numbers:
        return True
    # Numbers in a header are node ids or times. One number beside one letter is more likely a reading.
    keyed = any(aliases.matches(cell, aliases.KEY) for cell in row.cells[:_SAMPLE_CELLS] + row.cells[-1:])
    return needed == 1 and keyed and (len(row.numbers) > 1 or len(row.cells[0]) > 1)


def _may_head(rows: list[Row], start: int, index: int) -> bool:
    """Usual names also occur in the details of an export ("Date: ..."), and as ids in graphs named by letters."""
    row = rows[index]
    for later in range(index + 1, min(index + 7, len(rows))):
        rival = rows[later]
        comparable = rival.cells != row.cells and len(rival.cells) >= len(row.cells) and _has_known_names(rival, 1)
        rank = (rival.known_names, rival.filled, _stands_apart(rows, later))
        if comparable and rank > (row.known_names, row.filled, False) and _may_head(rows, start, later):
            return False
    ids = {cell for other in rows[index + 1 :] if other.cells != row.cells for cell in other.cells[:2] if cell}
    if index <= start or _stands_apart(rows, index):
        return not any(len(cell) == 1 and cell.isalpha() and cell in ids for cell in row.cells[:2])
    words = {cell for other in rows[start : index + 1] for cell in other.cells[:2] if not is_number(cell)}
    return not words & ids and not any(is_number(other.cells[0]) for other in rows[:index]) and len(row.cells[0]) != 1


def _stands_over_numbers(row: Row, below: list[Row], edges: bool) -> bool:
    if row.cells[0] == "" and row.cells[1:] == [str(index) for index in range(len(row.cells) - 1)]:
        return True  # the labels that pandas gives by default
    if row.numbers and (edges or len(row.numbers) < 2 or not all(map(str.isdecimal, row.numbers))):
        return False
    if row.cells[0] == "" and row.filled == len(row.cells) - 1:
        return True  # row labels have no heading
    for index, cell in enumerate(row.cells[: 1 if row.numbers else _SAMPLE_CELLS]):
        under = [value for other in below for value in other.cells[index : index + 1] if value.lower() not in MISSING]
        numeric = sum(is_number(value) or is_date(value) for value in under) >= max(len(under) / 2, 1)
        if numeric and cell.lower() not in MISSING and not is_date(cell) and not is_number(cell):
            return True
    return False
