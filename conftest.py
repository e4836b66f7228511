"""Names that the examples in docstrings take for granted, and the tests' own cache."""

import gc
import os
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
