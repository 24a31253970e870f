"""Exported names, their parameters and defaults, and the exception classes."""

import inspect
from operator import attrgetter

import pytest

import dgs

OUTPUT = dict(output=None, force=False)
WHERE = dict.fromkeys(["workers", "scheduler", "scheduler_file", "threads", "memory_limit", "client"])
TEXT = dict.fromkeys(["header", "delimiter", "decimal"])
GRAPH = dict.fromkeys(
    ["weights", "nodes", "neighbours", "radius", "coordinates", "format", "src_column", "dst_column", "weight_column"]
)
GRAPH |= TEXT | dict(largest_component=False)
BASIS = GRAPH | dict(
    operator="laplacian", tol=0.01, support=None, support_signals=None, directed=False, seed=0, layout=None, k=None
)
PICKS = dict.fromkeys(["m", "require", "forbid", "cost", "budget", "groups", "quota", "importance"])
PICKS |= dict(method="auto", epsilon=0.01, spacing=1)
MODEL = dict.fromkeys(["history", "prior_variance", "prior", "noise_variance", "noise"])
ESTIMATE = dict(std=None, drop_outliers=False, estimator="lmmse", noise_covariance=None, layout=None)
CALLS = {
    "basis": (["graph", "k"], OUTPUT | WHERE | BASIS | dict(dry_run=False)),
    "sample": (["graph", "m", "k"], OUTPUT | WHERE | BASIS | PICKS | MODEL | dict(dry_run=False, target_error=None)),
    "evaluate": (["graph", "history"], WHERE | BASIS | PICKS | dict(train_share=0.7)),
    "reconstruct": (["selection", "readings"], OUTPUT | WHERE | TEXT | ESTIMATE),
    "guarantees": (["selection"], WHERE | dict(epsilon=None, curvature=None, slack=0.5, trials=20, seed=0)),
    "info": (["graph"], OUTPUT | WHERE | GRAPH),
    "open_run": (["path"], {}),
    "Basis.from_array": (["u", "nodes", "eigenvalues"], dict(nodes=None, eigenvalues=None)),
    "Basis.save": (["self", "path"], dict(force=False)),
    "Basis.report": (["self"], OUTPUT | WHERE),
    "Selection.save": (["self", "path"], dict(force=False)),
    "Selection.report": (["self"], OUTPUT | WHERE),
    "Reconstruction.save": (["self", "path"], dict(std=None, force=False)),
    "Reconstruction.to_arrow": (["self"], dict(std=False)),
    "Reconstruction.to_pandas": (["self"], dict(std=False)),
}


def test_exported_names():
    names = {"Basis", "Selection", "Reconstruction", "DgsError", "DgsWarning", "InputError", "RunError", "__version__"}
    names |= {"basis", "evaluate", "guarantees", "info", "open_run", "reconstruct", "sample"}
    assert names <= set(dgs.__all__) & set(dir(dgs))
    assert [name for name in names if not hasattr(dgs, name)] == []
    assert isinstance(dgs.__version__, str)


@pytest.mark.parametrize("name", CALLS)
def test_parameters(name):
    positional, defaults = CALLS[name]
    parameters = inspect.signature(attrgetter(name)(dgs)).parameters
    assert [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert {key: parameters[key].default for key in defaults} == defaults
    assert {key for key, p in parameters.items() if p.default is p.empty} <= set(positional)


def test_exception_hierarchy():
    assert {dgs.DgsError, ValueError} <= set(dgs.InputError.__mro__)
    assert {dgs.DgsError, RuntimeError} <= set(dgs.RunError.__mro__)
    assert issubclass(dgs.DgsError, Exception)
    assert issubclass(dgs.DgsWarning, UserWarning)
    assert not issubclass(dgs.RunError, dgs.InputError)
    assert not issubclass(dgs.InputError, dgs.RunError)
