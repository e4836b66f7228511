import os
import subprocess
import sys

import numpy as np
import pytest

import fklib as fk
from tests.support import ROOT

ONES = ("transition", "transition_cov", "observation", "observation_cov", "initial_cov")
VECTOR = dict.fromkeys(ONES, 1) | {"initial_mean": [0, 0]}


def count_compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("fklib.kernels")]
    return sum(len(getattr(item, "signatures", ())) for m in modules for item in vars(m).values())


@pytest.mark.parametrize("resampling", ["multinomial", "residual", "stratified", "systematic"])
def test_a_users_model_compiles_nothing(resampling):
    options = {"n_particles": 3000, "resampling": resampling}
    fk.particle_filter(fk.models.StochasticVolatility([1, 2], rho=0.9, sigma=1, beta=1), **options)
    fk.particle_filter(fk.models.LinearGaussian(np.ones((2, 2)), **VECTOR), **options)
    before = count_compiled()
    assert before > 0
    for state in (
        lambda n: np.ones(n, np.float32),
        lambda n: np.ones(2 * n)[::2],
        lambda n: np.ones((3, n)).T,
        lambda n: np.broadcast_to(1, n),
        lambda n: np.ones(n, "i2,f8"),
    ):
        model = fk.Model(
            lambda rng, size, state=state: state(size),
            lambda rng, t, x, state=state: state(len(x)),
            lambda t, x_prev, x: np.linspace(0, 1, 2 * len(x), dtype=["f4", "f8", "i8"][t])[::2],
            n_steps=3,
        )
        fk.particle_filter(model, ess_threshold=0.99, **options)
    assert count_compiled() == before


def test_the_kernels_are_right_on_a_processor_with_no_special_instructions(tmp_path):
    files = [f"tests/kernels/test_{name}.py" for name in ("elementary", "parents", "weights")]
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files],
        cwd=ROOT,
        env=os.environ | plain,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
