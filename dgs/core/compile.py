"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.misc.appdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are allowed. Reordered sums are not: they would tie results to the vector width.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_CONFIG: Any = numba.config  # its attributes are made at run time
_TOOLS = (numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag)
_INTERPRETED_ELEMENTS = 250_000  # of a kernel's arguments, over all calls: they take about as long as compiling it
_LONGEST_WAIT = 20  # seconds, for a process that compiles a kernel: it may have been suspended

# Each module's source as it was when imported: by the first call, the file may hold another version.
_sources: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and keep the machine code in `cache_folder()`."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(OSError, KeyError):  # no source file, so nothing to key a cache by
        _sources[function.__module__] = _source_digest(function.__module__)
        for module in _compiled_from(function.__module__) - _sources.keys():
            _sources[module] = _source_digest(module)
        dispatcher._cache = _Cache(function)
        dispatcher.compile = functools.partial(_compile_in_turn, dispatcher, dispatcher.compile)
    return cast(Function, dispatcher)


def scalar_kernel(function: Function) -> Function:
    """A kernel that Python runs by itself, until it has seen so much data that compiling pays.

    Both must give the same bits: so no SIMD, no integers that wrap, and no product that a sum could be fused with.
    """
    dispatcher: Any = kernel(function)
    compile_for, elements = dispatcher._compile_for_args, 0

    def interpret_or_compile(*arguments: Any) -> Any:  # numba calls this for types that it has no code for
        nonlocal elements
        elements += _elements(arguments)
        types = tuple(map(dispatcher.typeof_pyval, arguments))
        if elements > _INTERPRETED_ELEMENTS or _is_cached(dispatcher, types):
            return compile_for(*arguments)
        return np.errstate(all="ignore")(_interpreted(function))

    dispatcher._compile_for_args = interpret_or_compile
    return cast(Function, dispatcher)


def cache_folder() -> Path:
    return Path(_CONFIG.CACHE_DIR or user_cache_dir("dgs", appauthor=False), "kernels")


def _compile_in_turn(dispatcher: Any, compile_or_load: Callable[[Any], Any], sig: Any) -> Any:
    """Of the processes that share a cache, one compiles, and the others wait and load its code."""
    # Numba's lock comes first: a thread that holds it may need this kernel for one that calls it.
    with global_compiler_lock, contextlib.ExitStack() as stack:
        if not _is_cached(dispatcher, sig):
            from filelock import FileLock

            path = dispatcher._cache.path(sig, dispatcher.targetctx.codegen())
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout too: then compile it again
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(FileLock(path.with_name(f".{path.name}.lock"), timeout=_LONGEST_WAIT))
        return compile_or_load(sig)


def _is_cached(dispatcher: Any, sig: Any) -> bool:
    cache = dispatcher._cache
    return isinstance(cache, _Cache) and os.path.exists(cache.path(sig, dispatcher.targetctx.codegen()))


def _elements(value: Any) -> int:
    return sum(map(_elements, value)) if isinstance(value, tuple) else np.size(value)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """With the kernels that it calls interpreted too."""
    names = function.__globals__
    called = {name: names[name].py_func for name in function.__code__.co_names if hasattr(names.get(name), "py_func")}
    return FunctionType(function.__code__, names | {name: _interpreted(each) for name, each in called.items()})


class _Cache(caching.NullCache):
    """One file for each kernel and signature, named by a digest of all that it was compiled from.

    Numba's own cache writes into the package, watches only a kernel's own file, and reuses numbered files behind an
    index, so that one failed write can pair a new key with old code. Here a name can only ever hold one kernel.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # `refresh` would also import all that only compiling needs: 0.2 s
        try:
            payload = pickle.loads(self.path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return compiler.CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        path = self.path(sig, cres.codegen)
        partial = path.with_name(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                partial.write_bytes(serialize.dumps(cres._reduce()))
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def path(self, sig: Any, codegen: Any) -> Path:
        function = self._function
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        place = function.__qualname__, function.__code__.co_firstlineno, serialize.dumps(captured)
        key = place, str(sig), codegen.magic_tuple(), _module_digest(function.__module__), _OPTIONS, _TOOLS
        digest = hashlib.sha256(repr((key, _CONFIG.BOUNDSCHECK)).encode()).hexdigest()[:32]
        return cache_folder() / f"{function.__module__}.{function.__name__}-{digest}"


@functools.cache
def _module_digest(module: str) -> str:
    """Of what a module's kernels are compiled from: its source and constants, and those of the kernels it imports."""
    parts = [
        (name, _sources.get(name) or _source_digest(name), list(_constants(name)))
        for name in sorted(_compiled_from(module))
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _source_digest(module: str) -> str:
    return hashlib.sha256(Path(vars(sys.modules[module])["__file__"]).read_bytes()).hexdigest()


def _compiled_from(module: str) -> set[str]:
    """The module, and those whose compiled functions it reaches, by their names or through a module of its package."""
    found, waiting = {module}, [module]
    while waiting:
        for value in list(vars(sys.modules[waiting.pop()]).values()):
            if inspect.ismodule(value) and value.__name__.startswith(module.partition(".")[0] + "."):
                origin = value.__name__ if not hasattr(value, "__path__") else module
            elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
                origin = value.__wrapped__.__module__
            else:
                continue
            if origin not in found and not origin.startswith("numba."):
                found.add(origin)
                waiting.append(origin)
    return found


def _constants(module: str) -> Iterator[tuple[str, Any]]:
    """The globals that numba freezes into machine code. They may be imported, and so change without the source."""
    for name, value in sorted(vars(sys.modules[module]).items()):
        if not name.startswith("__") and (frozen := _frozen(value)) is not None:
            yield name, frozen


def _frozen(value: Any) -> Any:
    if isinstance(value, int | float | str | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return [_frozen(item) for item in value]
    return getattr(value, "_fields", None) if isinstance(value, type) else None
