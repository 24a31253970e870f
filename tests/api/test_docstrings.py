import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import dgs

PUBLIC = {name: getattr(dgs, name) for name in dgs.__all__ if name != "__version__"}
CALLS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


@pytest.mark.parametrize("name", [*CALLS, "Basis", "Selection", "Reconstruction"])
def test_the_examples_run(here, name):
    names = {"dgs": dgs, "np": np, "pd": pd, "scipy": scipy}
    results = [doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(PUBLIC[name], globs=names)]
    assert sum(result.attempted for result in results) and not any(result.failed for result in results)


@pytest.mark.parametrize("name", CALLS)
def test_every_parameter_is_documented(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "\nReturns\n-------\n" in text
    assert not [each for each in inspect.signature(PUBLIC[name]).parameters if f"\n{each} : " not in text]
