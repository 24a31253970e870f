"""From a stored run's `model` entry and tables to the model."""

from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from dgs.core.errors import InputError
from dgs.models.protocol import Model
from dgs.models.spectral import model as spectral

_Loader = Callable[[dict[str, Any], Mapping[str, pa.Table]], Model]
_LOADERS: dict[str, _Loader] = dict.fromkeys(spectral.KINDS, spectral.SpectralModel.load)


def load_model(fields: dict[str, Any], tables: Mapping[str, pa.Table]) -> Model:
    """The inverse of `Model.to_json` and `Model.tables`. `tables` are keyed by file name."""
    if (kind := fields["kind"]) not in _LOADERS:
        raise InputError(f"The run has a model of kind {kind!r}, which this version of dgs does not know. Upgrade dgs.")
    return _LOADERS[kind](fields, tables)
