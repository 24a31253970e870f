"""The labels that steer a next batch: those given now, and those that the run remembers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgs.io.ids import TEXT
from dgs.models.protocol import Readings
from dgs.store.signals import column_names


def labels_so_far(readings: Readings, classes: pa.Array, earlier: pa.Table | None) -> pa.Table:
    """`node` and its class. Where both have one, the new label counts."""
    ids, labels = readings.ids, classes.take(readings.values[:, 0].astype(np.int64))
    if earlier is not None:
        earlier = earlier.filter(pc.invert(pc.is_in(earlier["node"], ids)))
        old_ids, old = (column.combine_chunks() for column in earlier.columns[:2])
        if len(old) and old.type != labels.type:  # a batch of a text file may hold only the classes that are numbers
            old, labels = old.cast(TEXT), labels.cast(TEXT)
        if len(old):
            ids, labels = pa.concat_arrays([old_ids.cast(ids.type), ids]), pa.concat_arrays([old, labels])
    return pa.table([ids, labels], names=["node", *column_names(readings.names)])
