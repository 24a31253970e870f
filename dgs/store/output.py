"""Outputs that appear whole or not at all, and never replace a user's files.

A job writes into a folder of its own inside a hidden `.dgs-partial` folder, and publishes by renaming. On a disk, a
lock turns a second job away at once. Where there are no locks, the later job removes the earlier one's folder, and the
earlier one fails before it publishes.
"""

import contextlib
import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

from filelock import FileLock, Timeout
from pyarrow.fs import FileType

from dgs.core.errors import InputError, RunError
from dgs.io.paths import Location
from dgs.parallel.communicator import WorkerGroup
from dgs.store import files
from dgs.store.files import Stage

_PARTIAL = ".dgs-partial"
_LOCK = "lock"
_OWNER = "owner"
_REPLACING = "replacing.json"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.json"
PICKS_CHECKPOINT = "picks.json"


@dataclass(frozen=True)
class Kind:
    """A kind of output: it replaces only its like."""

    noun: str
    # What dgs wrote at a path: names inside a folder, [""] for a file, or none if it is someone else's.
    own_files: Callable[[Location], list[str]]
    # Whether a new output could need this name inside its folder.
    reserves: Callable[[str], object] = lambda name: False


class Output:
    """A lock on a path, from before the work until `publish`. As a context manager it leaves nothing else behind."""

    def __init__(self, target: Location, kind: Kind, *, folder: bool, force: bool) -> None:
        if files.is_local(target):  # write through a symbolic link, not over it
            target = replace(target, path=os.path.realpath(target.path).replace(os.sep, "/"))
        self.target, self._kind, self.is_folder, self._force = target, kind, folder, force
        # An existing folder may be a mount point or the working directory: it is filled, never renamed.
        inside = folder and target.info().type == FileType.Directory
        self._partial = target / _PARTIAL if inside else files.beside(target, f".{files.base_name(target)}{_PARTIAL}")
        self.stage = Stage(self._partial / uuid.uuid4().hex)
        self._keep_checkpoint = False
        self._lock: FileLock | None = None  # once no other job is known to hold it
        self._new_parents: list[str] = []

    def __enter__(self) -> Self:
        try:
            self.check()
            self._create_stage()
        except BaseException as error:
            self._clean()
            if isinstance(error, OSError):
                raise (
                    self._full()
                    if _is_full(error)
                    else InputError(f"cannot write to {self.target.name}: {_cause(error)}. Choose another place.")
                ) from error
            raise
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        failed = isinstance(error, RunError | MemoryError) or (self._keep_checkpoint and isinstance(error, InputError))
        resumable = failed and not _is_full(error)
        with _uninterrupted():
            marks = (self.stage.folder / name for name in (CHECKPOINT, PICKS_CHECKPOINT))
            self._clean(keep_stage=resumable and any(map(files.exists, marks)))
        if isinstance(error, OSError) and _is_full(error):
            raise self._full() from error

    def check(self) -> list[str]:
        """The files that publishing would replace, if it may."""
        target = self.target
        present = [name for name in files.entries(target) if not (self.is_folder and name.startswith("."))]
        if not files.exists(target) or (files.is_folder(target) and self.is_folder and not present):
            return []
        # A job that was killed while it replaced files has left a list of them.
        interrupted = files.is_file(self._partial / _REPLACING)
        own = files.read_json(self._partial / _REPLACING) if interrupted else self._kind.own_files(target)
        if not own:
            what = "a folder" if files.is_folder(target) else "a file"
            raise InputError(
                f"{target.name} is {what} that dgs does not know as {self._kind.noun} of its own, "
                "so it is never replaced, not even with --force. Choose another name, or remove it yourself."
            )
        if not (self._force or interrupted):
            raise InputError(f"{target.name} already holds {self._kind.noun}. Choose another name, or add --force.")
        if files.is_folder(target):
            for name in sorted(set(files.files_below(target)) - set(own)):
                if not name.startswith(_PARTIAL) and (not self.is_folder or self._kind.reserves(name)):
                    raise InputError(
                        f"{(target / name).name} is not from dgs and is in the way. Move it, or choose another name."
                    )
        return own

    def keep_checkpoint(self) -> None:
        """Keep it after a mistake in the input too, and not only after a failure."""
        self._keep_checkpoint = True

    def need_access(self, workers: WorkerGroup) -> None:
        files.require_shared(workers, self.target, self.stage.folder / _OWNER)

    def need_space(self, size: int) -> None:
        """Fail now rather than after the work."""
        if files.is_local(self.target) and (free := shutil.disk_usage(self.stage.folder.path).free) < size:
            raise self._full(f" (it needs at least {size:,} bytes, and {free:,} are free)")

    def other_stages(self) -> list[Stage]:
        """What killed jobs have left for this output."""
        names = set(files.entries(self._partial)) - {_LOCK, _REPLACING, files.base_name(self.stage.folder)}
        return [Stage(self._partial / name) for name in sorted(names)]

    def remove_other_stages(self) -> None:
        for stage in self.other_stages():
            files.remove(stage.folder)

    def _ready(self) -> list[str]:
        if not files.is_file(self.stage.folder / _OWNER):
            raise RunError(f"another job has taken over {self.target.name}. Give each job its own output.")
        return self.check()

    def _publish(self, old: list[str]) -> None:
        result, target = self.stage.result, self.target
        if files.is_folder(target) and not self.is_folder:
            files.remove(target)
        elif files.is_file(target) and self.is_folder:
            files.remove(target)
            old = []
        if self.is_folder and (files.exists(target) or not files.is_local(target)):
            self._fill(old)
        else:
            files.move(result, target)
        files.remove(self._partial / _REPLACING)
        self.remove_other_stages()

    def _fill(self, old: list[str]) -> None:
        """The summary leaves first and comes last, so that a folder with one is always complete."""
        new = files.files_below(self.stage.result)
        files.write_json(self.stage.folder / _REPLACING, sorted({*old, *new}))
        files.move(self.stage.folder / _REPLACING, self._partial / _REPLACING)
        for name in sorted(old, key=lambda name: name != SUMMARY):
            files.remove(self.target / name)
        for folder in {name.rpartition("/")[0] for name in old} - {""}:
            if not files.entries(self.target / folder):
                files.remove(self.target / folder)
        for name in sorted(new, key=lambda name: name == SUMMARY):
            files.move(self.stage.result / name, self.target / name)

    def _create_stage(self) -> None:
        if files.is_local(self.target):
            parent = os.path.dirname(self._partial.path)
            while not os.path.exists(parent):
                self._new_parents.append(parent)
                parent = os.path.dirname(parent)
            self._take_lock()
            os.makedirs(self.stage.folder.path)
        self.target.fs.open_output_stream((self.stage.folder / _OWNER).path).close()

    def _take_lock(self) -> None:
        os.makedirs(self._partial.path, exist_ok=True)
        lock = FileLock((self._partial / _LOCK).path, timeout=0, thread_local=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another dgs job is writing {self.target.name}. Wait for it, or choose another name."
            ) from None
        except (NotImplementedError, OSError):  # a network disk without locks is treated like an object store
            pass
        self._lock = lock

    def _clean(self, keep_stage: bool = False) -> None:
        with contextlib.suppress(OSError):
            if not keep_stage:
                files.remove(self.stage.folder)
            ours = self._lock is not None or not files.is_local(self.target)
            if ours and set(files.entries(self._partial)) <= {_LOCK}:
                files.remove(self._partial)
            for parent in self._new_parents:
                os.rmdir(parent)
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def _full(self, detail: str = "") -> RunError:
        error = RunError(f"no space is left for {self.target.name}{detail}. Free some, or write to another disk.")
        error.__cause__ = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return error


def publish(*outputs: Output) -> None:
    """Put what was staged in place: all of the outputs, or none."""
    replaced = [output._ready() for output in outputs]
    with _uninterrupted():
        for output, old in zip(outputs, replaced, strict=True):
            output._publish(old)


def _is_full(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return True
        error = error.__cause__
    return False


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block ends."""
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in numbers
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
