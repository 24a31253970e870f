"""Every option, declared once: the keyword `prior_variance=` and the flag `--prior-variance` are one row here.

This module imports nothing heavy, since `dgs --help` reads it.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from dgs.api import checks
from dgs.core.errors import InputError, respelled, warn
from dgs.io.options import COORDINATES, FORMATS, JUNCTIONS, LAYOUTS, PLACES, WEIGHTS

Function = TypeVar("Function", bound=Callable[..., Any])


class Option(NamedTuple):
    name: str
    metavar: str | None  # None for a switch
    help: str
    parse: Callable[[Any], Any] = lambda value: value
    default: Any = None
    repeats: bool = False


class Repeated(list[str]):
    """The texts of a flag that may be given several times."""


def flag(name: str) -> str:
    return {"k": "-k", "m": "-m", "output": "-o"}.get(name, "--" + name.replace("_", "-"))


def _switch(name: str, help: str) -> Option:
    return Option(name, None, help, checks.switch, False)


_K = Option(
    "k", "K", "number of basis vectors; it may exceed M (default: chosen from M and the graph)", checks.whole(1)
)
_SEED = Option("seed", "S", "seed of all random choices", checks.whole(0), 0)
_FORCE = _switch("force", "replace an earlier output of dgs")
_RUN = Option("output", "RUN", "folder to write the run to", checks.run_folder)
_LABELS = _switch("labels", "the signal is a class, given as a name or a number; a run remembers it")
_DRY_RUN = _switch("dry_run", "read the graph, print the memory that the job would take, and stop")

GRAPH = (
    Option(
        "on",
        "PLACES",
        "where the signal lives: nodes (default), or edges, one for each row or line",
        checks.one_of(*PLACES),
    ),
    Option("id_column", "COLUMN", "under --on edges, a link's id (default: its position in the file, from 0)", str),
    Option(
        "weights",
        "MEANING",
        "what a weight means: similarity, distance or none (default: from the format or the column's name)",
        checks.one_of(*WEIGHTS),
    ),
    Option("nodes", "FILE", "node table: coordinates, attributes, and nodes without edges"),
    _switch("largest_component", "keep only the largest connected component"),
    Option("neighbours", "COUNT", "from a table of coordinates, join each node to its nearest", checks.whole(1)),
    Option("radius", "R", "from a table of coordinates, join nodes within R (km if geographic)", checks.number),
    Option("coordinates", "KIND", "plane, or geographic (longitude and latitude)", checks.one_of(*COORDINATES)),
    Option("crs", "CODE", "the coordinate system, such as EPSG:3763 (default: the file's)", str),
    Option("snap", "R", "join lines whose ends lie within R metres", checks.number),
    Option(
        "junctions",
        "WHERE",
        "join lines at their ends, or at all shared vertices (default: vertices, if that leaves fewer pieces)",
        checks.one_of(*JUNCTIONS),
    ),
    Option("layer", "NAME", "the layer, sheet or MATLAB variable that holds the graph", str),
    Option("format", "NAME", ", ".join(FORMATS), checks.one_of(*FORMATS)),
    Option("src_column", "COLUMN", "an edge's first node: a name, or a position from 1", str),
    Option("dst_column", "COLUMN", "an edge's second node", str),
    Option("weight_column", "COLUMN", "an edge's weight", str),
)
TEXT = (
    Option("header", None, "whether GRAPH or READINGS has a row of column names", checks.switch),
    Option("delimiter", "CHARACTER", "between the columns of GRAPH or READINGS", str),
    Option("decimal", "MARK", "the decimal mark of every text table: . or ,", checks.one_of(".", ",")),
)
SIGNALS = (
    Option(
        "layout",
        "ROWS",
        "what a row of signals is: one of the nodes, one of the times, or long (time, node, value)",
        checks.one_of(*LAYOUTS),
    ),
    Option("missing", "VALUE", "a number or word that means no reading, such as 0 or -999", str),
    Option("round_time", "STEP", "round the signals' times to a step such as 1h or 15min, before grouping them", str),
)
_GUESSED = "reading tables (guessed unless given)"
BASIS = (
    Option(
        "operator",
        "NAME",
        "laplacian or normalized (smallest eigenvalues), or adjacency (largest)",
        checks.one_of("laplacian", "normalized", "adjacency"),
        "laplacian",
    ),
    Option("tol", "T", "largest residual, relative to the K-th eigenvalue", checks.fraction, 1e-2),
    Option(
        "support",
        "WHICH",
        "frequencies to use: a list such as 0,3,10-12, or magnitude for the largest |eigenvalue| (default: the first)",
        checks.support,
    ),
    Option("support_signals", "FILE", "use the frequencies that hold most of these signals' energy"),
    _switch("directed", "keep the edges' directions, with a basis from the adjacency matrix's real Schur form"),
)
METHOD = (
    Option(
        "method",
        "NAME",
        "auto, greedy, randomized or iterative; or a baseline: uniform, leverage, optimal-random, singular-value, "
        "elimination, qr or relaxation",
        str,
        "auto",
    ),
    Option("epsilon", "E", "of the randomized method; smaller is slower and better", checks.number, 0.01),
)
_MODEL = Option(
    "model",
    "NAME",
    "gmrf (all frequencies, through a sparse precision) or spectral (K eigenvectors); auto takes gmrf unless a flag "
    "or the input asks for a basis",
    checks.one_of("auto", "spectral", "gmrf"),
    "auto",
)
_HISTORY = Option("history", "FILE", "past signals, from which mean, prior and noise are learned")
MODEL = (
    _HISTORY,
    Option(
        "prior_variance", "C", "the bandlimited, zero-mean model with W = C*I (default: a smooth prior)", checks.number
    ),
    Option(
        "prior",
        "FILE",
        "the same model with any positive semidefinite K x K matrix W",
        checks.not_a_number("--prior-variance"),
    ),
    Option("noise_variance", "V", "of a reading (default: 0.01, or learned from the history)", checks.number),
    Option("noise", "FILE", "table of each node's noise variance", checks.not_a_number("--noise-variance")),
)
_TREND = (
    Option(
        "predictors",
        "A,B",
        "columns of the node table that help to predict the signal; A:category or A:number says which a column holds",
        checks.names,
    ),
    Option("transform", "NAME", "log, for signals that cannot be negative; or none", checks.one_of("log", "none")),
)
CONSTRAINTS = (
    Option("require", "IDS", "nodes that must be picked, as a,b,c or @FILE; they count toward M", repeats=True),
    Option("forbid", "IDS", "nodes that must not be picked, as a,b,c or @FILE", repeats=True),
    Option(
        "forbid_where", "COLUMN[=A,B]", "forbid nodes whose attribute is true, or one of these values", repeats=True
    ),
    Option("cost", "FILE", "table of each node's cost"),
    Option("budget", "B", "most that the picks may cost together", checks.number),
    Option("groups", "FILE", "table of each node's group"),
    Option("quota", "GROUP=MIN:MAX", "limits on a group's picks; * is every other group", checks.quotas, repeats=True),
    Option("spacing", "H", "least number of hops between two picks", checks.whole(1), 1),
    Option("importance", "FILE", "table of how much each node's error counts; other nodes count 1"),
)
WHERE = (
    Option("workers", "N", "run on a local Dask cluster of N processes (default: in this process)", checks.whole(1)),
    Option("scheduler", "ADDRESS", "run on an existing Dask cluster", str),
    Option("scheduler_file", "FILE", "run on the cluster that this scheduler file names", checks.path),
    Option(
        "threads", "COUNT", "threads of this process, or of each local worker (default: all cores)", checks.whole(1)
    ),
    Option("memory_limit", "SIZE", "memory of this process, or of each local worker, such as 4GiB"),
    Option("client", "CLIENT", "run on this Dask client's cluster"),
)

# The options of each call, under the headings of its help.
CALLS: dict[str, dict[str, tuple[Option, ...]]] = {
    "demo": {"output": (_RUN, _FORCE, _SEED), "where to run": WHERE},
    "info": {
        "output": (
            Option("output", "FILE", "save the edges as they were read, as Parquet or CSV", checks.output),
            _FORCE,
        ),
        "graph": GRAPH,
        _GUESSED: TEXT,
        "where to run": WHERE,
    },
    "basis": {
        "output": (_RUN, _FORCE, _DRY_RUN),
        "basis": (_K, *BASIS, _SEED),
        "graph": GRAPH,
        _GUESSED: TEXT + SIGNALS,
        "where to run": WHERE,
    },
    "sample": {
        "selection": (
            Option("m", "M", "number of nodes to pick; with --target-error or --budget, the most", checks.whole(1)),
            Option("target_error", "E", "pick until the expected error at a node (rmse) is at most E", checks.number),
            Option("failures", "F", "minimise the worst error after any F of the picks fail", checks.whole(0), 0),
            _LABELS,
            *METHOD,
            _SEED,
        ),
        "output": (_RUN, _FORCE, _DRY_RUN),
        "basis": (_K, *BASIS),
        "model": (_MODEL, *MODEL, *_TREND),
        "what is known": (
            Option("readings", "FILE", "the values read so far: pick M more, where they help most"),
            Option("signal", "FILE", "signals that are known in full: keep the M nodes that rebuild them best"),
        ),
        "constraints": CONSTRAINTS,
        "graph": GRAPH,
        _GUESSED: TEXT + SIGNALS,
        "where to run": WHERE,
    },
    "evaluate": {
        "evaluation": (
            Option("signal", "FILE", "signals that are known in full: rebuild them from the picks, and compare"),
            _HISTORY,
            _MODEL,
            *_TREND,
            Option("m", "M,M,...", "numbers of nodes to try (default: chosen from the graph)", checks.sizes),
            Option(
                "k", "K,K,...", "numbers of basis vectors to try (default: chosen from the largest M)", checks.sizes
            ),
            Option("train_share", "F", "fraction of the history, from its start, to learn from", checks.fraction, 0.7),
            *METHOD,
            _SEED,
        ),
        "basis": BASIS,
        "constraints": CONSTRAINTS,
        "graph": GRAPH,
        _GUESSED: TEXT + SIGNALS,
        "where to run": WHERE,
    },
    "reconstruct": {
        "output": (
            Option(
                "output",
                "FILE",
                "Parquet or CSV; for a GIS, .gpkg, .geojson, .geoparquet or .tif. "
                "On Dask, Parquet is a folder of parts",
                checks.output,
            ),
            Option("std", "FILE", "also write standard deviations, in the same shape", checks.output),
            Option("probabilities", "FILE", "under --labels, also write a column for each class", checks.output),
            Option(
                "output_layout",
                "ROWS",
                "nodes (a column for each signal), or long (signal, node, value, std)",
                checks.one_of("nodes", "long"),
                "nodes",
            ),
            _FORCE,
        ),
        "readings": (
            _LABELS,
            _switch("drop_outliers", "leave out readings that the others contradict"),
            Option("noise_variance", "V", "of each reading, in place of the run's or the fitted noise", checks.number),
        ),
        "estimator": (
            _MODEL,
            *_TREND,
            Option(
                "estimator",
                "NAME",
                "lmmse uses the model; exact and least-squares use no prior, and need at least K readings",
                checks.one_of("lmmse", "exact", "least-squares"),
                "lmmse",
            ),
            Option("noise_covariance", "FILE", "for least-squares: a matrix with a row for each pick, or each node"),
        ),
        "graph (in place of a run)": GRAPH,
        _GUESSED: TEXT + SIGNALS,
        "where to run": WHERE,
    },
    "guarantees": {
        "guarantees": (
            Option("epsilon", "E", "of the randomized method (default: the run's)", checks.number),
            Option(
                "curvature", "C", "the objective's curvature, if you know it (default: its upper bound)", checks.number
            ),
            Option(
                "slack",
                "Q",
                "fraction of mu that the PAC factor gives up for a higher probability",
                checks.fraction,
                0.5,
            ),
            Option("trials", "COUNT", "runs of the randomized method from which mu is estimated", checks.whole(1), 20),
            _SEED,
        ),
        "where to run": WHERE,
    },
    "report": {
        "output": (
            Option(
                "output",
                "FILE",
                "the page (.html; default: RUN.html), or the picks (.csv, .geojson, .gpkg or .geoparquet)",
                checks.output,
            ),
            _FORCE,
        ),
        "map": (Option("signal", "FILE", "a signal or a reconstruction to draw, with any number of snapshots"),),
        _GUESSED: TEXT + SIGNALS,
        "where to run": WHERE,
    },
}


# The Python type that goes with a flag's placeholder, where it is not `str`.
_TYPES = {
    **dict.fromkeys(("K", "M", "S", "H", "N", "COUNT"), "int"),
    **dict.fromkeys(("R", "T", "E", "C", "V", "B", "F", "Q"), "float"),
    **dict.fromkeys(("M,M,...", "K,K,..."), "list of int"),
    "A,B": "list of str, or str",
    "WHICH": "list of int or str",
    "FILE": "path, or its contents if it is an input",
    "RUN": "path",
    "IDS": "list or str",
    "GROUP=MIN:MAX": "dict or str",
    "VALUE": "float or str",
    "SIZE": "int or str",
    "CLIENT": "distributed.Client",
}


def options_of(call: str) -> dict[str, Option]:
    return {option.name: option for group in CALLS[call].values() for option in group}


_DEFAULTS = {name: option.default for call in CALLS for name, option in options_of(call).items()}


def as_flags(message: str) -> str:
    """With each option that it names in backticks, such as `noise_variance`, spelled as a flag."""
    return re.sub(
        r"`(\w+)`", lambda match: flag(match[1]) if match[1] in _DEFAULTS.keys() - {"client"} else match[0], message
    )


class Options:
    """The checked options of one call, as read-only attributes. One that was not given has its default."""

    __slots__ = ("_defaults", "call", "given")

    def __init__(self, call: str, values: Mapping[str, Any]) -> None:
        known, given = options_of(call), {}
        for name, value in values.items():
            if name not in known:
                raise TypeError(f"{call}() has no keyword {name!r}.{did_you_mean(name, known)}")
            if value is not None and not (value is False and known[name].default is False):
                try:
                    given[name] = known[name].parse(value)
                except ValueError as expected:
                    shown = " ".join(map(str, value)) if isinstance(value, list) else value
                    raise InputError(f"{flag(name)} must be {expected}, not {shown!r}.") from None
        self.call, self.given = call, MappingProxyType(given)
        self._defaults = _DEFAULTS | {name: option.default for name, option in known.items()}

    def __getattr__(self, name: str) -> Any:
        if name not in _DEFAULTS:
            raise AttributeError(name)
        return self.given.get(name, self._defaults[name])

    def warn_unused(self, names: Iterable[str], reason: str) -> None:
        """Warn of those that were given, and not as their default."""
        for name in names:
            if name in self.given and self.given[name] != self._defaults[name]:
                warn(f"{'client=' if name == 'client' else flag(name)} has no effect: {reason}.")

    def among(self, group: tuple[Option, ...]) -> dict[str, Any]:
        """Those of the group that were given."""
        return {option.name: self.given[option.name] for option in group if option.name in self.given}

    def recorded(self, *names: str | tuple[Option, ...]) -> dict[str, Any]:
        """The values of some options and groups of options, as summary.json shows them."""
        each = [name for item in names for name in ([item] if isinstance(item, str) else [row.name for row in item])]
        return {"node_table" if name == "nodes" else name: _plain(getattr(self, name), name) for name in each}


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, str | os.PathLike):
        return re.sub(r"://[^/]*@", "://", str(value))  # an address may hold a password
    if getattr(value, "ndim", None) == 1 and name in ("require", "forbid"):
        value = value.tolist()
    if name == "quota" and value is not None:
        return {label: list(limits) for label, limits in value.items()}
    if isinstance(value, list | tuple) and len(value) <= 1000 and all(isinstance(item, int | str) for item in value):
        return [_plain(item, name) for item in value]
    return value if isinstance(value, int | float | None) else f"<{type(value).__name__} in memory>"


def did_you_mean(word: str, choices: Any) -> str:
    import difflib

    return "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(word, list(choices), 1, 0.7))


def with_options(function: Function) -> Function:
    """Spell out `**keywords` in the signature, and at `{options}` in the docstring, for `help` and for completion."""
    signature, options = inspect.signature(function), options_of(function.__name__)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for name, option in options.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=named + keywords)  # type: ignore[attr-defined]
    entries = "\n".join(_documented(option) for option in options.values())
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", entries)
    return respelled(as_flags)(function)


def _documented(option: Option) -> str:
    """Its entry under Parameters."""
    kind = "bool" if option.metavar is None else _TYPES.get(option.metavar, "str")
    default = "optional" if option.default is None else f"default {option.default!r}"
    return f"{option.name} : {kind}, {default}\n" + textwrap.fill(
        f"{option.help}", 100, initial_indent="    ", subsequent_indent="    "
    )
