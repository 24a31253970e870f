"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are allowed. Reordered sums are not: they would tie results to the vector width.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_UNUSABLE_CACHE = (OSError, EOFError, pickle.UnpicklingError)


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL. Numba caches beside the source, or else in the user's cache folder."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


class _Cache(FunctionCache):
    """Numba's cache watches only a kernel's own file, and fails the call if the disk is full or a file is cut short."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(sig, codegen), _imports_digest(self._py_func.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _UNUSABLE_CACHE:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(*_UNUSABLE_CACHE):
            super().save_overload(sig, data)


@functools.cache
def _imports_digest(module: str) -> str:
    """Of what a module's kernels are compiled from, beyond its own source: options, constants and imported kernels."""
    names = vars(importlib.import_module(module))
    digest = hashlib.sha256(repr(_OPTIONS).encode())
    for name, value in sorted(names.items()):
        if isinstance(value, int | float):
            digest.update(f"{name}={value}".encode())
        elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            digest.update(Path(inspect.getfile(value.__wrapped__)).read_bytes())
            if (origin := value.__wrapped__.__module__) != module and not origin.startswith("numba."):
                digest.update(_imports_digest(origin).encode())
    return digest.hexdigest()
