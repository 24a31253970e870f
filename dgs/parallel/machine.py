"""The memory of this process and of the machine or container around it."""

import contextlib
import ctypes
import sys
from pathlib import Path

import psutil
import pyarrow as pa


def memory_limit() -> int:
    """The machine's memory, or the tightest limit of the control groups that this process is in."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_limit_files():
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def memory_in_use() -> int:
    return psutil.Process().memory_info().rss


def peak_memory() -> int:
    # Not getrusage: on Linux a child starts from its parent's peak.
    for line in _lines("/proc/self/status"):
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return memory_in_use()


def release_freed_memory() -> None:
    """Allocators keep what one phase freed, and the large arrays of the next phase would come on top of it."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _cgroup_limit_files() -> list[Path]:
    files = []
    for line in _lines("/proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            files += [Path("/sys/fs/cgroup", controllers, folder, name) for folder in (own, *own.parents)]
    return files


def _lines(path: str) -> list[str]:
    try:
        return Path(path).read_text().splitlines()
    except OSError:
        return []
