"""A Dask preload that signals at fixed points of a job: a worker's nth call of a function at `path` or `path:name`."""

import inspect
import itertools
import json
import os
import threading


def plan(folder, points, number, victim="worker"):
    """Environment variables for the job. Each point counts once the one before has passed, and leaves a file."""
    return {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": f"['{__name__}']",
        "SABOTAGE": json.dumps([str(folder), points, number, victim]),
    }


def dask_setup(worker):
    folder, points, number, victim = json.loads(os.environ["SABOTAGE"])
    counters = [itertools.count(1) for _ in points]

    def trace(frame, *_):
        code = frame.f_code
        for index, (path, call) in enumerate(points):
            is_function = path in f"{code.co_filename}:{code.co_name}" and code.co_flags & inspect.CO_OPTIMIZED
            if is_function and len(os.listdir(folder)) == index and next(counters[index]) == call:
                strike(os.path.join(folder, str(index)))

    def strike(marker):
        try:
            open(marker, "x").close()
        except FileExistsError:
            return
        os.kill(os.getpid() if victim == "worker" else os.getsid(0), number)  # the driver leads our session
        threading.Event().wait(2)  # the job must not slip past this point meanwhile

    if len(os.listdir(folder)) < len(points):
        threading.settrace(trace)
