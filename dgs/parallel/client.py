"""The driver's use of a Dask client: waits that can be interrupted and have a limit, and the event log."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

IDLE_SECONDS = 0.5
EVENT_TOPIC = "dgs"
_TIMEOUTS = {"connect": "10s", "workers": "20s", "silence": "60s"}


def timeout(name: str) -> float:
    """Seconds, from `dgs.timeouts` in Dask's configuration."""
    return parse_timedelta(dask.config.get(f"dgs.timeouts.{name}", _TIMEOUTS[name]))


def start_on_loop(client: Client, work: Coroutine[Any, Any, Any]) -> Future[Any]:
    """Start `work` on the client's event loop, where the client's methods are coroutines."""
    try:
        return asyncio.run_coroutine_threadsafe(work, client.loop.asyncio_loop)  # type: ignore[union-attr]
    except RuntimeError as error:
        work.close()
        raise ConnectionError("the client is closed") from error


def on_loop(client: Client, work: Coroutine[Any, Any, Any], on_idle: Callable[[], None]) -> Any:
    """The result of `work`. Until it ends, `on_idle` is called twice a second, and may raise."""
    future = start_on_loop(client, work)
    finished = threading.Event()
    future.add_done_callback(lambda _: finished.set())
    try:
        while not finished.wait(IDLE_SECONDS):
            on_idle()
        return future.result()
    finally:
        future.cancel()


def countdown(seconds: float) -> Callable[[], None]:
    """An `on_idle` that raises TimeoutError. It counts its calls, so time in which the driver is suspended is free."""
    ticks = iter(range(round(seconds / IDLE_SECONDS)))

    def tick() -> None:
        if next(ticks, None) is None:
            raise TimeoutError(f"no answer for {seconds:g} s")

    return tick


async def side_by_side(work: list[Coroutine[Any, Any, Any]]) -> list[Any]:
    """`asyncio.gather`, in which the first failure cancels the rest."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def log_event(client: Client, event: dict[str, Any]) -> None:
    async def log() -> None:
        if client.status == "running":
            await client.log_event(EVENT_TOPIC, event)

    with contextlib.suppress(OSError):  # a lost scheduler is reported by the next call that needs it
        on_loop(client, log(), countdown(2))
