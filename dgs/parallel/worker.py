"""The program that a local worker runs: SCHEDULER THREADS MEMORY_SHARE MEMORY_LIMIT (0 for none)."""

import asyncio
import logging
import os
import sys
import threading
import time

import dask

from dgs.parallel.machine import memory_in_use

OVER_LIMIT = 77  # an exit status

SETTINGS = {
    # Dask's samplers would keep taking the GIL from the thread that computes.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # Dask can neither spill our memory nor free it by pausing.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def main(scheduler: str, threads: int, share: int, limit: int) -> None:
    threading.Thread(target=_exit_with_driver, daemon=True).start()
    if limit:
        threading.Thread(target=_exit_above, args=(limit,), daemon=True).start()
    dask.config.set(SETTINGS)
    logging.disable(logging.CRITICAL)
    asyncio.run(_work(scheduler, threads, share))
    os._exit(0)


async def _work(scheduler: str, threads: int, share: int) -> None:
    from distributed import Worker

    worker = Worker(
        scheduler,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        name=os.getpid(),
        nthreads=threads,
        memory_limit=share,
    )
    async with worker:
        await worker.finished()


def _exit_with_driver() -> None:
    """The driver holds the other end of stdin, which closes however it dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _exit_above(limit: int) -> None:
    while memory_in_use() <= limit:
        time.sleep(0.1)
    os._exit(OVER_LIMIT)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
