"""A run that a release began, the present code finishes, without doing its saved work again."""

import inspect
import json
import shutil

import pytest

from tests.compat.probe import answers
from tests.compat.problems import RUNS, Clock, twisted, wide_subset
from tests.compat.test_pickles import HERE, assert_same_answers
from tests.project.test_structure import public

RECORDS = {
    (path.parent.name, name): record
    for path in sorted(HERE.glob("*/checkpoints.json"))
    for name, record in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize(("release", "name"), RECORDS)
def test_it_goes_on_to_the_result_of_the_release(release, name, tmp_path):
    record = RECORDS[release, name]
    path = shutil.copy(HERE / release / "checkpoints" / f"{name}.ckpt", tmp_path)
    for _ in "goes on", "has finished":
        result = RUNS[name](clock := Clock(), 0.5, seed=1, checkpoint=path)
        if (release, name) == ("6879157", "subset"):  # It made no search for a missed mode.
            result = result[0], result[1] - 100
        assert_same_answers(answers(result), record["answers"])
        assert clock.calls < 0.7 * record["calls"]


def test_a_twisted_chain_keeps_its_draws_and_its_twists(tmp_path):
    """Later draws have other digits, since the twists are now applied in compiled code."""
    record = json.loads((HERE / "6879157/twisted.json").read_text())
    path = shutil.copy(HERE / "6879157/checkpoints/twisted.ckpt", tmp_path)
    draws, _ = twisted(clock := Clock(), 0.5, seed=1, checkpoint=path)
    for chain, first in zip(draws, record["first draws"], strict=True):
        # Draws are stored on the real line, and the map back rounds by the processor's own rules.
        assert chain[:50] == pytest.approx(first, rel=1e-12)
    assert clock.calls < 0.7 * record["calls"]
    assert all(len(set(chain[-20:])) > 5 for chain in draws)


def test_subset_simulation_repeats_the_large_draws_of_the_release(tmp_path):
    record = json.loads((HERE / "6879157/wide_subset.json").read_text())
    path = shutil.copy(HERE / "6879157/checkpoints/wide_subset.ckpt", tmp_path)
    found = wide_subset(clock := Clock(), 0.5, seed=1, checkpoint=path)
    assert found.value == pytest.approx(record["value"], rel=1e-12)
    assert clock.calls < 0.7 * record["calls"]


def test_every_function_that_takes_a_checkpoint_has_a_problem():
    takers = [
        f
        for f in public().values()
        if inspect.isfunction(f) and "checkpoint" in inspect.signature(f).parameters
    ]
    assert len(takers) == len(RUNS)
