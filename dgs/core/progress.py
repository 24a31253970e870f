"""Progress of long work: lines to the `dgs` logger, or a bar when a command runs on a terminal."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

logger = logging.getLogger("dgs")

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_EVENTS = 1.0
_SECONDS_BEFORE_BAR = 0.5
_draw_bars: ContextVar[bool] = ContextVar("draw bars", default=False)
_log_event: ContextVar[Callable[..., None]] = ContextVar("event log", default=lambda **_: None)


class ProgressBar(NamedTuple):
    advance: Callable[..., object]  # advance(count=1)


def progress(message: str) -> None:
    logger.info(message)
    _log_event.get()(action="progress", message=message)


def begin_phase(phase: str) -> None:
    _log_event.get()(action="phase", phase=phase)


@contextmanager
def event_log(log_event: Callable[..., None]) -> Iterator[None]:
    """Also pass this thread's phases and progress to `log_event`, as keywords."""
    token = _log_event.set(log_event)
    try:
        yield
    finally:
        _log_event.reset(token)


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[ProgressBar]:
    """Count work on the driver: `with progress_bar("picking", m) as bar: bar.advance(1)`. Quick work shows nothing."""
    log_event = _log_event.get()
    count_event = _counter(
        label, total, _SECONDS_BETWEEN_EVENTS, lambda line: log_event(action="progress", message=line)
    )
    with ExitStack() as stack:
        show: Callable[[int], object] = _counter(label, total, _SECONDS_BETWEEN_LINES, logger.info)
        if _draw_bars.get():
            from tqdm import tqdm

            bar = tqdm(desc=label, total=total, unit="", leave=False, delay=_SECONDS_BEFORE_BAR, file=sys.stderr)
            show = stack.enter_context(bar).update

        def advance(count: int = 1) -> None:
            show(count)
            count_event(count)

        yield ProgressBar(advance)


def _counter(label: str, total: int | None, seconds: float, write: Callable[[str], None]) -> Callable[[int], None]:
    """Adds up counts, and writes the sum at most once in `seconds`."""
    done, written = 0, time.monotonic()

    def add(count: int) -> None:
        nonlocal done, written
        done += count
        if (now := time.monotonic()) - written >= seconds:
            written = now
            write(f"{label}: {done:,}" + ("" if total is None else f" of {total:,}"))

    return add


@contextmanager
def terminal_bars(enabled: bool) -> Iterator[None]:
    """Have `progress_bar` draw on stderr, in place of logging."""
    token = _draw_bars.set(enabled)
    try:
        yield
    finally:
        _draw_bars.reset(token)
