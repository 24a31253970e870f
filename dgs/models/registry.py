"""From a stored run's `model` entry and tables to the model."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from dgs.core.errors import InputError
from dgs.models.protocol import Model
from dgs.models.spectral.model import KINDS, SpectralModel

GMRF = "gmrf"


def load_model(fields: dict[str, Any], tables: Mapping[str, pa.Table]) -> Model:
    """The inverse of `Model.to_json` and `Model.tables`. `tables` are keyed by file name."""
    if (kind := fields["kind"]) == GMRF:
        from dgs.models.gmrf.model import GmrfModel  # which loads Numba

        return GmrfModel.load(fields, tables)
    if kind not in KINDS:
        raise InputError(f"The run has a model of kind {kind!r}, which this version of dgs does not know. Upgrade dgs.")
    return SpectralModel.load(fields, tables)
