"""The recipes of the Contributing page, followed in a copy of the library."""

import re
import shutil
import subprocess
import sys

from tests.support import ROOT

SCHEME = """
import numpy as np


@built_in(independent=True)
def by_choice(rng, weights, size):
    rows, n = weights.scaled.shape
    picks = [rng.choice(n, size, p=weights.normalised(row)) + row * n for row in range(rows)]
    return np.sort(np.concatenate(picks))


"""
MODEL = """
from fklib.model import StateSpaceModel


class Level(StateSpaceModel):
    def sample_initial(self, rng, size):
        return rng.normal(size=size)

    def sample_transition(self, rng, t, x):
        return rng.normal(x)

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x) ** 2 - 0.9189385332046727
"""
TRIAL = """
import pickle, numpy as np, fklib as fk
y = [0.5, -1, 2, 1, 0]
run = fk.sparing_filter(
    fk.models.Level(y), rng=np.random.default_rng(1), n_particles=20_000, resampling="by_choice",
    collect=lambda generation: generation.time,
)
run = pickle.loads(pickle.dumps(run))
ones = dict.fromkeys("transition transition_cov observation observation_cov initial_cov".split(), 1)
exact = fk.exact.kalman(fk.models.LinearGaussian(y, initial_mean=0, **ones)).log_evidence
assert abs(run.log_evidence.value - exact) < 5 * run.log_evidence.std_error < 0.3
assert run.resampled.tolist() == [False, False, True, False, True]
assert run.collected == (0, 1, 2, 3, 4)
assert "by_choice" in fk.resampling.SCHEMES
"""


def test_each_recipe_touches_at_most_two_files(tmp_path):
    library = shutil.copytree(ROOT / "fklib", tmp_path / "fklib")

    def add(folder, name, text):
        (library / folder / "_new.py").write_text(text)
        with (library / folder / "__init__.py").open("a") as front:
            front.write(f"from fklib.{folder}._new import {name}\n__all__.append('{name}')\n")

    schemes = library / "resampling/_schemes.py"
    schemes.write_text(schemes.read_text().replace("SCHEMES = ", SCHEME + "SCHEMES = "))
    add("models", "Level", MODEL)
    page = (ROOT / "book/appendix/contributing.md").read_text()
    add("filtering", "sparing_filter", re.search(r"```python\n(.*?)```", page, re.S)[1])
    subprocess.run([sys.executable, "-c", TRIAL], cwd=tmp_path, check=True)
