"""The memory and processors of this process, and of the machine or container around it."""

import ctypes
import math
import os
import sys
from pathlib import Path

import psutil
import pyarrow as pa

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """The machine's memory, or the tightest limit of the control groups that this process is in."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limits)


def usable_cores() -> int:
    """The processors that this process may run on, or the tightest quota of its control groups, rounded up."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        match _numbers(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def memory_in_use() -> int:
    return psutil.Process().memory_info().rss


def peak_memory() -> int:
    # Not getrusage: on Linux a child starts from its parent's peak.
    for line in _lines(Path("/proc/self/status")):
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return memory_in_use()


def release_freed_memory() -> None:
    """Allocators keep what one phase freed, and the large arrays of the next phase would come on top of it."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _cgroup_folders(controller: str) -> list[Path]:
    """This process's control group and its ancestors, in version 1 or 2. A container sees only some of them."""
    folders = []
    for line in _lines(_OWN_CGROUPS):
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            folders += [_CGROUP_ROOT / controllers / folder for folder in (own, *own.parents)]
    return folders


def _numbers(*paths: Path) -> list[int]:
    """The limits in those of the files that exist. "max" and -1 mean that there is none."""
    return [int(word) for path in paths for line in _lines(path) for word in line.split() if word.isdigit()]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
