"""What is learned, as JSON and one table with a row for each spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from dgs.estimation.excess import Excess
from dgs.models.temporal.clock import Clock
from dgs.models.temporal.dense import DenseSpectrum
from dgs.models.temporal.ladder import Spectrum
from dgs.models.temporal.mixture import TimeKernels
from dgs.models.temporal.series import Quantity, Scores, Series, Validation
from dgs.models.temporal.sparse import SparseSpectrum
from dgs.models.temporal.transform import Transform
from dgs.models.temporal.uncertainty import Calibration

FILE = "spectra.parquet"
_FLAGS = ("everywhere", "gaps_by_snapshot", "unread_by_snapshot")
_LISTS = {
    "weights": float,
    "diffusion_times": float,
    "covariances": np.float32,
    "shapes": float,
    "tail": int,
    "open": int,
}


def to_json(quantities: Sequence[Quantity]) -> list[dict[str, Any]]:
    return [
        {
            "name": quantity.name,
            "clock": {name: value for name, value in asdict(quantity.clock).items() if name != "open"},
            "first_column": quantity.first_column,
            "series": [_series_json(series) for series in quantity.series],
        }
        for quantity in quantities
    ]


def to_table(quantities: Sequence[Quantity]) -> pa.Table:
    rows = [
        vars(spectrum) | {"tail": quantity.tail, "open": quantity.clock.open}
        for quantity in quantities
        for series in quantity.series
        for spectrum in (series.spectrum, *([series.validation.spectrum] if series.validation else []))
    ]
    return pa.table({name: [_flat(row.get(name), kind) for row in rows] for name, kind in _LISTS.items()})


def load(fields: Sequence[Mapping[str, Any]], table: pa.Table) -> tuple[Quantity, ...]:
    rows = ({name: np.asarray(table[name][row].values) for name in _LISTS} for row in range(len(table)))
    quantities = []
    for each in fields:
        own = [[next(rows) for _ in range(1 + bool(series["validation_times"]))] for series in each["series"]]
        clock = Clock(**each["clock"], open=tuple(own[0][0]["open"].tolist()))
        series = tuple(_series(*pair) for pair in zip(map(_migrated, each["series"]), own, strict=True))
        quantities.append(Quantity(each["name"], clock, series, own[0][0]["tail"], each["first_column"]))
    return tuple(quantities)


def _flat(values: Any, kind: type) -> np.ndarray:
    """Complex numbers as their real and imaginary parts in turn."""
    flat = np.ravel([] if values is None else values)
    return flat.view(np.float32) if flat.dtype == np.complex64 else flat.astype(kind)


def _series_json(series: Series) -> dict[str, Any]:
    time, calibration = series.spectrum.time, series.calibration
    return {
        "steps": time.steps,
        "periods": list(time.periods),
        "transform": asdict(series.transform),
        "calibration": asdict(calibration) | {"coefficients": list(calibration.coefficients)},
        "validation_times": series.validation.times if series.validation else 0,
        "scores": asdict(series.scores) | {"excess": [*map(asdict, series.scores.excess)]},
        **{name: bool(getattr(series, name)) for name in _FLAGS},
    }


def _migrated(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    """A fit may hold one squared excess for all gaps, and no coefficient for the season: its windows carry that."""
    if isinstance(excess := fields["scores"]["excess"], list):
        return fields
    ratios = dict(zip(asdict(Excess()), (excess**0.5 * Excess().figures).tolist(), strict=True))
    one, node, *windows, level, depth = fields["calibration"]["coefficients"]
    return {
        **fields,
        "scores": fields["scores"] | {"excess": 3 * [ratios]},
        "calibration": fields["calibration"] | {"coefficients": [one, node, sum(windows), *windows, level, depth]},
    }


def _series(fields: Mapping[str, Any], rows: Sequence[Mapping[str, np.ndarray]]) -> Series:
    time, calibration = TimeKernels(fields["steps"], tuple(fields["periods"])), fields["calibration"]
    return Series(
        Transform(**fields["transform"]),
        _spectrum(time, rows[0]),
        Calibration(**calibration | {"coefficients": tuple(calibration["coefficients"])}),
        Scores(**fields["scores"] | {"excess": tuple(Excess(**each) for each in fields["scores"]["excess"])}),
        validation=Validation(fields["validation_times"], _spectrum(time, rows[1])) if rows[1:] else None,
        **{name: fields[name] for name in _FLAGS},
    )


def _spectrum(time: TimeKernels, row: Mapping[str, np.ndarray]) -> Spectrum:
    weights = row["weights"].reshape(-1, time.count)
    if len(row["shapes"]):
        return SparseSpectrum(time, weights, row["shapes"].reshape(time.band_count, -1))
    covariances = row["covariances"].view(np.complex64).reshape(time.band_count - 1, -1)
    nodes = round(covariances.shape[1] ** 0.5)
    return DenseSpectrum(
        time, row["diffusion_times"], weights, covariances.reshape(-1, nodes, nodes) if nodes else None
    )
