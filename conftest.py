"""The names that docstrings' examples take for granted, the tests' cache, and their sampling."""

import gc
import os
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

import fklib as fk
from fklib import display as fd

os.environ["FKLIB_CACHE"] = str(Path(__file__).parent / "_build" / "cache")
gc.set_threshold(100_000)  # A full collection walks through every test and all of numba's tables.


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(fd=fd, fk=fk, np=np)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Leave to the sweep all but n evenly spaced cases of a test that is marked ``sample(n)``."""
    for _, group in groupby(items, lambda item: item.nodeid.partition("[")[0]):
        cases = list(group)
        if mark := cases[0].get_closest_marker("sample"):
            kept = {k * len(cases) // mark.args[0] for k in range(mark.args[0])}
            for k in {*range(len(cases))} - kept:
                cases[k].add_marker("sweep")
