"""Progress of long work: lines to the `dgs` logger, or a bar when a command runs on a terminal."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

logger = logging.getLogger("dgs")

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BEFORE_BAR = 0.5
_draw_bars: ContextVar[bool] = ContextVar("draw bars", default=False)


class ProgressBar(NamedTuple):
    advance: Callable[..., object]  # advance(count=1)


def progress(message: str) -> None:
    logger.info(message)


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[ProgressBar]:
    """Count work on the driver: `with progress_bar("picking", m) as bar: bar.advance(1)`. Quick work shows nothing."""
    if _draw_bars.get():
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit="", leave=False, delay=_SECONDS_BEFORE_BAR, file=sys.stderr) as bar:
            yield ProgressBar(bar.update)
        return
    done, shown = 0, time.monotonic()

    def advance(count: int = 1) -> None:
        nonlocal done, shown
        done += count
        if (now := time.monotonic()) - shown >= _SECONDS_BETWEEN_LINES:
            shown = now
            progress(f"{label}: {done:,}" + ("" if total is None else f" of {total:,}"))

    yield ProgressBar(advance)


@contextmanager
def terminal_bars(enabled: bool) -> Iterator[None]:
    """Have `progress_bar` draw on stderr, in place of logging."""
    token = _draw_bars.set(enabled)
    try:
        yield
    finally:
        _draw_bars.reset(token)
