"""Helpers for statistical tests, which must pass under any FKLIB_SEED."""

import os
from pathlib import Path

import numpy as np
import pytest

import fklib as fk
from fklib.display import seeded
from fklib.display.book._check import compare

__all__ = [
    "ROOT",
    "assert_agrees",
    "nile_model",
    "paper_returns",
    "rng_for",
    "sampled",
    "seeded",
    "unit_noise_model",
    "volatility_model",
]

ROOT = Path(__file__).parent.parent


def rng_for(*stream):
    return np.random.default_rng(seeded(*stream))


def assert_agrees(estimate, exact, *, max_error=None, max_relative_error=None, n_std_errors=4.5):
    """Assert agreement within the error bar, and an error bar small enough to matter."""
    __tracebackhide__ = True
    passed, detail = compare(estimate, exact, max_error, max_relative_error, n_std_errors)
    assert passed, detail


def paper_returns():
    """Load the series of Lee and Whiteley's section 6.2, which is not ours to distribute."""
    path = Path(os.environ.get("FKLIB_REFERENCE_DATA", "missing")) / "gbpusd_hrs.csv"
    if not path.exists():
        pytest.skip("FKLIB_REFERENCE_DATA does not name a folder with gbpusd_hrs.csv")
    return np.loadtxt(path, skiprows=1)


def volatility_model(y):
    return fk.models.StochasticVolatility(y, rho=0.95, sigma=0.25, beta=0.5)


def unit_noise_model(y, transition=0.9):
    ones = dict.fromkeys(["transition_cov", "observation", "observation_cov", "initial_cov"], 1)
    return fk.models.LinearGaussian(y, transition=transition, initial_mean=0, **ones)


def nile_model():
    return fk.models.LinearGaussian(
        fk.datasets.nile(),
        transition=1,
        transition_cov=1469.1,
        observation=1,
        observation_cov=15099,
        initial_mean=1000,
        initial_cov=500**2,
    )


def sampled(names, *kept):
    """Give the cases of a slow test, leaving all but a few to ``make sweep``."""
    return [pytest.param(n, marks=() if n in kept else pytest.mark.sweep) for n in names]
