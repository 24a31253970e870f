"""A chain of three kernels in three files, imported afresh for each call as a new process would."""

import errno
import importlib
import sys

import numba
import pytest
from numba.core import caching

from dgs.core import compile

SOURCES = {
    "inner": ("", "x + 1"),
    "middle": ("from chain_inner import inner", "inner(x) * 2"),
    "outer": ("from chain_middle import middle", "middle(x) + 100"),
}


def forget_modules():
    for name in SOURCES:
        sys.modules.pop(f"chain_{name}", None)
    compile._imports_digest.cache_clear()
    importlib.invalidate_caches()


def call():
    """The result, and whether it came from the cache."""
    forget_modules()
    outer = importlib.import_module("chain_outer").outer
    return outer(1), bool(outer.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, (imports, value) in SOURCES.items():
        source = f"from dgs.core.compile import kernel\n{imports}\n@kernel\ndef {name}(x):\n    return {value}\n"
        (tmp_path / f"chain_{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path
    forget_modules()


@pytest.mark.parametrize(("name", "expected"), [("outer", 1004), ("middle", 140), ("inner", 122)])
def test_an_edited_kernel_is_compiled_again_with_those_that_call_it(folder, name, expected):
    assert [call(), call()] == [(104, False), (104, True)]
    path = folder / f"chain_{name}.py"
    path.write_text(path.read_text().rstrip() + "0\n")
    assert call() == (expected, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("length", [0, 40])
def test_a_cache_file_that_was_cut_short_is_replaced(folder, pattern, length):
    call()
    assert (paths := list(folder.rglob(pattern)))
    for path in paths:
        path.write_bytes(path.read_bytes()[:length])
    assert [call(), call()] == [(104, False), (104, True)]


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert [call(), call()] == [(104, False), (104, False)]


def test_kernels_run_where_no_cache_folder_can_be_made(folder, monkeypatch):
    (blocked := folder / "__pycache__").write_text("a file in the folder's way")
    for variable in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(variable, str(blocked))
    assert [call(), call()] == [(104, False), (104, False)]
