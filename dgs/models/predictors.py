"""Columns of the node table as features of a trend: an indicator for each category, a linear spline of a number.

Reference: Hastie, Tibshirani and Friedman, The Elements of Statistical Learning (2009), section 5.2.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.core.errors import InputError, warn
from dgs.graph.lookup import send_lines, take_lines
from dgs.io.ids import in_one_case, one_array
from dgs.io.large_nodes import NodeTable, digest_of, pieces, sample_of
from dgs.io.missing import Tally, judge
from dgs.io.numbers import MISSING, is_number, is_numeric, is_text, to_numbers
from dgs.parallel.blocks import Block, Blocks

_MOST_CODES = 12  # whole numbers with no more distinct values than this are categories
_MOST_CATEGORIES = 64
_INTERVALS = 8
_WINSORISED = 0.002  # of the nodes, at each end


@dataclass(frozen=True)
class Term:
    """One predictor. A node's value is the index of its category, or a number from 0 to 1; NaN is a gap."""

    name: str
    categories: tuple[str, ...] = ()
    knots: tuple[float, ...] = ()
    sizes: tuple[int, ...] = ()  # of its classes in the graph, once the blocks hold it

    @property
    def class_count(self) -> int:
        return (len(self.categories) or len(self.knots) - 1) + 1

    def classes(self, values: np.ndarray) -> np.ndarray:
        """The category, or the interval between knots. The last class is that of the gaps."""
        found = values if self.categories else np.searchsorted(self.knots[1:-1], values, side="right")
        return np.where(np.isnan(values), self.class_count - 1, found).astype(np.intp)

    def features(self, values: np.ndarray) -> list[np.ndarray]:
        """Groups of columns. The coefficients of a group are shrunk alike."""
        if self.categories:
            return [self.classes(values)[:, None] == np.arange(self.class_count)]
        gaps, knots = np.isnan(values)[:, None], np.array(self.knots)
        filled = np.where(gaps, np.median(knots), values[:, None])
        return [filled, np.clip((filled - knots[:-1]) / np.diff(knots), 0, 1), gaps]


Terms = tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class BlockPredictors:
    values: np.ndarray  # nodes by terms


Encoder = Callable[[pa.ChunkedArray, pa.Array], np.ndarray]  # from a column's cells and their ids, to a term's values


@dataclass(frozen=True, eq=False)
class Predictors:
    terms: Terms
    nodes: NodeTable  # with a column for each term
    encoders: tuple[Encoder, ...]

    def lines(self) -> Iterator[tuple[pa.Array, np.ndarray]]:
        """Pieces of the table: ids, and their values by terms."""
        for piece in pieces(self.nodes, self._columns):
            ids, pairs = one_array(piece["node"]), zip(self.terms, self.encoders, strict=True)
            yield ids, np.column_stack([encoder(piece[term.name], ids) for term, encoder in pairs])

    def digest(self) -> tuple[Terms, str]:
        return self.terms, digest_of(self.nodes, self._columns)

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys(["node", *(term.name for term in self.terms)]))

    def send(self, blocks: Blocks) -> Terms:
        """Have each block hold its `BlockPredictors`. A node that the table lacks has gaps."""
        send_lines(blocks, self.lines(), [np.nan] * len(self.terms))
        sizes = zip(*blocks.map(_hold, self.terms), strict=True)
        return tuple(
            replace(term, sizes=tuple(np.sum(counts, axis=0).tolist()))
            for term, counts in zip(self.terms, sizes, strict=True)
        )


def features_of(terms: Terms, values: np.ndarray) -> np.ndarray:
    """Nodes by features. The first is constant."""
    return np.hstack(_feature_groups(terms, values), dtype=float)


def groups_of(terms: Terms) -> np.ndarray:
    """The number of each feature's group."""
    widths = [group.shape[1] for group in _feature_groups(terms, np.empty((0, len(terms))))]
    return np.repeat(np.arange(len(widths)), widths)


def predictors_at(blocks: Blocks, rows: np.ndarray) -> np.ndarray:
    return blocks.at_rows(_values_at, rows)[0]


def encode(nodes: NodeTable, kinds: Mapping[str, str | None]) -> Predictors | None:
    """From each column's name and kind: "category", "number" or None. None if all are constant."""
    sample = sample_of(nodes, list(dict.fromkeys(["node", *kinds])))
    ids, kept = one_array(sample["node"]), []
    for name, kind in kinds.items():
        term, encoder = _fit_column(name, kind, sample[name], ids)
        gaps = sum(int(np.isnan(values).sum()) for _, values in Predictors((term,), nodes, (encoder,)).lines())
        if gaps == len(nodes) or (not gaps and np.ptp(encoder(sample[name], ids)) == 0):
            warn(f"The predictor {name} is {'empty' if gaps else 'the same'} at every node, and is left out.")
            continue
        if gaps:
            warn(f"The predictor {name} has no value at {gaps:,} of {len(nodes):,} nodes, which count as a class.")
        kept.append((term, encoder))
    return Predictors(tuple(term for term, _ in kept), nodes, tuple(each for _, each in kept)) if kept else None


def _fit_column(name: str, kind: str | None, cells: pa.ChunkedArray, ids: pa.Array) -> tuple[Term, Encoder]:
    if pa.types.is_dictionary(cells.type):
        cells, kind = cells.cast(cells.type.value_type), kind or "category"
    if kind != "number" and not is_numeric(cells.type) and (kind or not _holds_numbers(name, cells, ids)):
        return _fit_categories(name, cells)
    tally = Tally().add(_numbers(name, [], cells, ids))
    gaps = [] if kind == "category" else judge([tally], [name], f"The predictor {name}", missing="")[0]
    numbers = _numbers(name, gaps, cells, ids)
    distinct = np.unique(numbers[~np.isnan(numbers)])
    codes = len(distinct) <= _MOST_CODES and (distinct == distinct.round()).all()
    if kind == "category" or (kind is None and codes) or len(distinct) < 2:
        return _fit_categories(name, pc.if_else(pa.array(np.isnan(numbers)), None, cells))
    return _fit_numbers(name, gaps, numbers[~np.isnan(numbers)])


def _numbers(name: str, gaps: list[float], cells: pa.ChunkedArray, ids: pa.Array) -> np.ndarray:
    numbers = to_numbers(cells, lambda row: f"The predictor {name} at node {ids[row]}")
    return np.where(np.isinf(numbers) | np.isin(numbers, gaps), np.nan, numbers)


def _holds_numbers(name: str, cells: pa.ChunkedArray, ids: pa.Array) -> bool:
    """Whether text is numbers, and not codes such as 007. Numbers with a few words among them could be either."""
    counts = pc.value_counts(cells.drop_null()).to_pylist() if is_text(cells.type) else []
    given = {each["values"]: each["counts"] for each in counts if each["values"].strip().lower() not in MISSING}
    words = [cell for cell in given if not is_number(cell.strip())]
    if 2 * sum(given[word] for word in words) >= sum(given.values()) or any(re.match(r"0\d", cell) for cell in given):
        return False
    if words:
        raise InputError(
            f"The predictor {name} holds numbers, but {words[0]!r} at node {ids[pc.index(cells, words[0]).as_py()]}."
            f" Correct or empty such cells, or give --predictors {name}:category."
        )
    return True


def _fit_categories(name: str, cells: pa.ChunkedArray) -> tuple[Term, Encoder]:
    try:
        labels = in_one_case(_labels(cells))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"The predictor {name} holds neither numbers nor text. Name another column.") from None
    counted = pa.Table.from_struct_array(pc.value_counts(labels.filter(pc.not_equal(labels, ""))))
    kept = counted.sort_by([("counts", "descending"), ("values", "ascending")])["values"][:_MOST_CATEGORIES]
    if len(counted) > len(kept):
        warn(
            f"The predictor {name} has {len(counted):,} categories. All but the {len(kept)} most common count as gaps."
        )
    return Term(name, tuple(kept.to_pylist())), partial(_category_indices, pc.utf8_lower(one_array(kept)))


def _labels(cells: pa.ChunkedArray) -> pa.Array:
    return one_array(pc.utf8_trim_whitespace(cells.cast(pa.large_string())))


def _category_indices(categories: pa.Array, cells: pa.ChunkedArray, _: pa.Array) -> np.ndarray:
    return np.array(pc.index_in(pc.utf8_lower(_labels(cells)), categories).cast(pa.float64()))


def _fit_numbers(name: str, gaps: list[float], numbers: np.ndarray) -> tuple[Term, Encoder]:
    """A value far from the rest is moved next to the other values, and the tails are winsorised."""
    distinct, index, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    widest_step = np.ptp(np.quantile(distinct, [0.25, 0.75], method="lower")) or np.inf
    places = np.concatenate([[0], np.minimum(np.diff(distinct), widest_step).cumsum()])
    low, high = np.quantile(places[index], [_WINSORISED, 1 - _WINSORISED], method="nearest")
    places = np.clip((places - low) / (high - low), 0, 1) if high > low else places / places[-1]
    # Knots halfway between even steps and quantiles serve both the bulk and the tails.
    ranks = counts.cumsum() - counts / 2
    even = (places + (ranks - ranks[0]) / np.ptp(ranks)) / 2
    knots = np.unique([0, 1, *np.interp(np.arange(1, _INTERVALS) / _INTERVALS, even, places)])
    return Term(name, knots=tuple(knots.tolist())), partial(_places, name, gaps, distinct, places)


def _places(
    name: str, gaps: list[float], distinct: np.ndarray, places: np.ndarray, cells: pa.ChunkedArray, ids: pa.Array
) -> np.ndarray:
    return np.asarray(np.interp(_numbers(name, gaps, cells, ids), distinct, places))


def _feature_groups(terms: Terms, values: np.ndarray) -> list[np.ndarray]:
    groups = (group for term, column in zip(terms, values.T, strict=True) for group in term.features(column))
    return [np.ones((len(values), 1)), *groups]


def _hold(block: Block, terms: Terms) -> list[np.ndarray]:
    values = take_lines(block)
    block.state.put(BlockPredictors(values))
    return [np.bincount(term.classes(values[:, at]), minlength=term.class_count) for at, term in enumerate(terms)]


def _values_at(block: Block, indices: np.ndarray) -> tuple[np.ndarray]:
    return (block.state[BlockPredictors].values[indices],)
