"""A Dask preload that sends a signal at a fixed point of a job: a worker's nth call of a function under some path."""

import inspect
import itertools
import json
import os
import sys
import threading


def plan(marker, path, call, number, victim="worker"):
    """Environment variables for the job. The file `marker` appears when the signal is sent, which happens once."""
    return {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": f"['{__name__}']",
        "SABOTAGE": json.dumps([str(marker), path, call, number, victim]),
    }


def dask_setup(worker):
    marker, path, call, number, victim = json.loads(os.environ["SABOTAGE"])
    calls = itertools.count(1)

    def trace(frame, *_):
        code = frame.f_code
        if path in code.co_filename and code.co_flags & inspect.CO_OPTIMIZED and next(calls) == call:
            sys.settrace(None)
            try:
                open(marker, "x").close()
            except FileExistsError:
                return
            os.kill(os.getpid() if victim == "worker" else os.getsid(0), number)
            if victim == "driver":
                threading.Event().wait(2)  # the job must not slip past this point meanwhile

    if not os.path.exists(marker):
        threading.settrace(trace)
