"""A later process finds a model's code on disk, and never another model's."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT, sampled

SCRIPT = """
import sys
import fklib as fk
from numba.core import event

SCALE = float(sys.argv[1])
grow = lambda x: x * SCALE
family = fk.compile_model(
    lambda rng, p: (1.0, rng.DRAW(p.mean)),
    step=lambda rng, t, dt, x, p: (grow(x.a), x.b + rng.DRAW(p.mean)),
    observe=lambda t, x, p: fk.laws.Normal(x.b, 9),
    states=["a", "b"],
    dt=0.5,
)
with event.install_recorder("numba:compile") as compiled:
    run = fk.particle_filter(family([1, 2], mean=2), n_particles=100, seed=1)
print(bool(compiled.buffer), run.particles[0, 0], run.log_evidence.value)
"""


@pytest.mark.parametrize("draw", sampled(["normal", "poisson"], "normal"))
def test_the_code_is_found_by_its_content_and_survives_damage(draw, tmp_path):
    def run(scale):
        command, cache = (
            [sys.executable, "-c", SCRIPT.replace("DRAW", draw), scale],
            {"FKLIB_CACHE": str(tmp_path)},
        )
        options = {"cwd": ROOT, "env": os.environ | cache, "capture_output": True, "text": True}
        done = subprocess.run(command, check=False, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    first = run("2")
    assert first[:2] == ["True", "16.0"]
    assert run("2") == ["False", *first[1:]]
    (folder,) = (tmp_path / "models").iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    assert run("3")[:2] == ["True", "81.0"]
    for file in folder.rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[:40])
    assert run("2") == first
