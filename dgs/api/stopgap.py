import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from dgs.core.errors import DgsWarning


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    heard: list[str] = []
    show = warnings.showwarning

    def record(message: Any, category: Any, *rest: Any, **more: Any) -> None:
        if issubclass(category, DgsWarning):
            if str(message) in heard:
                return
            heard.append(str(message))
        show(message, category, *rest, **more)

    warnings.showwarning = record
    try:
        yield heard
    finally:
        warnings.showwarning = show


def peak_bytes(nodes: int, edges: int, k: int, operator: str) -> int:
    return 20 * nodes * k + 100 * edges
