"""Libraries that come with an extra of the package."""

import importlib
from types import ModuleType

from dgs.core.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """`purpose` is the subject of the message: "Writing a GeoPackage"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'{purpose} needs {module}. Install it with: pip install "dgs[{extra}]"') from error
