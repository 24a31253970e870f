"""What `labels` means for the other options of a call."""

from typing import Any

import numpy as np
import pyarrow as pa

from dgs.api.options import Options, flag
from dgs.api.results import Run
from dgs.api.text_options import readings_options
from dgs.core.errors import InputError
from dgs.io.labels import labels_of_array, read_labels
from dgs.io.tables.rasters import fits_grid
from dgs.pipeline.settings import ReadingsTable, Source

_FOR_NUMBERS = ("target_error", "signal", "predictors", "transform", "std")


def with_labels(options: Options, start: Any) -> Options:
    """With the `labels` of the run that the call starts from, if it does."""
    if isinstance(start, Run) and start._record.metadata.get("labels"):
        options = Options(options.call, {**options.given, "labels": True})
    if not options.labels:
        if options.probabilities is not None:
            raise InputError("--probabilities is for classes. Give --labels too, or --std for a signal of numbers.")
        return options
    refused = [flag(name) for name in _FOR_NUMBERS if name in options.given]
    for name in refused + ["--output-layout long"] * (options.output_layout == "long"):
        instead = "; --probabilities says how sure each class is" * (options.call == "reconstruct")
        raise InputError(f"{name} is for numbers, and under --labels the signal is a class. Leave it out{instead}.")
    if options.call == "reconstruct":
        options.warn_unused(("drop_outliers", "noise_variance", "layout", "round_time"), "the readings are classes")
    return options


def read_classes(readings: Any, source: Source, picks: pa.Array | None, options: Options) -> ReadingsTable:
    """An array has a class for each of `picks`; or, if that is None, for each node."""
    text = readings_options(options)
    if isinstance(readings, np.ndarray | list | tuple) and not fits_grid(readings, source.nodes):
        labels = labels_of_array(readings, picks, text.missing)
    else:
        labels = read_labels(readings, source.id_type, text, source.nodes)
    return ReadingsTable(labels.ids, labels.codes[:, None], [labels.name], labels.classes)
