"""A run that is stopped, or killed, goes on to the result that it would have given."""

import functools
import multiprocessing
import os
import pickle
import sys
from signal import SIGKILL, SIGTERM

import pytest

import fklib as fk
from fklib.storage import _checkpoint as module
from tests.compat.problems import RUNS, Clock, subset

each_run = pytest.mark.parametrize("name", RUNS)


@functools.cache
def uninterrupted(name):
    """Return a run's result, and the clock that has counted its calls."""
    return RUNS[name](clock := Clock(), 0.5, seed=1), clock


@each_run
def test_an_interrupted_run_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_PATIENCE", 0)
    monkeypatch.setattr("fklib.inference._chains._ROUND_SECONDS", 0)
    run, (expected, whole), path = RUNS[name], uninterrupted(name), tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        run(Clock(0.85 * whole.calls), 0.5, seed=1, checkpoint=path)
    for other, words in (
        ({"drift": 0.5, "seed": 2}, "seed"),
        ({"drift": 0.5001, "seed": 1}, "(gave other|drift differs)"),
    ):
        with pytest.raises(fk.InputError, match=f"another problem.*{words}"):
            run(Clock(), checkpoint=path, **other)
    rest = Clock()
    assert run(rest, 0.5, seed=1, checkpoint=path) == expected
    assert rest.calls < 0.7 * whole.calls
    assert run(Clock(), 0.5, seed=1, checkpoint=str(path)) == expected
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("adaptive", SIGKILL),
        ("windows", SIGTERM),
        ("replicate", SIGTERM),
        pytest.param("subset", SIGKILL, marks=pytest.mark.sweep),
        pytest.param("pmmh", SIGKILL, marks=pytest.mark.sweep),
    ],
)
def test_a_killed_process_goes_on(name, number, tmp_path):
    (expected, whole), path = uninterrupted(name), tmp_path / "run"

    def doomed():
        module._PATIENCE = fk.inference._chains._ROUND_SECONDS = 0
        module._WRITE_SECONDS = 1000 * (number == SIGTERM)  # Then the last write alone must do.
        RUNS[name](Clock(0.85 * whole.calls, number), 0.5, seed=1, checkpoint=path)

    process = multiprocessing.get_context("fork").Process(target=doomed)
    process.start()
    process.join()
    assert process.exitcode == {SIGKILL: -9, SIGTERM: 143}[number]
    rest = Clock()
    assert RUNS[name](rest, 0.5, seed=1, checkpoint=path) == expected
    assert rest.calls < 0.7 * whole.calls


def test_ctrl_c_loses_no_replicate_and_a_run_without_a_seed_keeps_its_own(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        RUNS["replicate"](Clock(30), 0.5, checkpoint=tmp_path / "a")
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes())
    rest = Clock()
    found = RUNS["replicate"](rest, 0.5, checkpoint=tmp_path / "a")
    assert rest.calls == 20 + 1  # The task has another clock, so one replicate is run to compare.
    assert RUNS["replicate"](Clock(), 0.5, checkpoint=tmp_path / "b") == found


def test_a_write_that_is_cut_short_leaves_the_old_file(tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        subset(Clock(9), 0.5, seed=1, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    monkeypatch.setattr(os, "fsync", lambda file: sys.exit())
    with pytest.raises(SystemExit):
        subset(Clock(), 0.5, seed=1, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[:-9], "is damaged"),
        (
            lambda data: data.replace(b"checkpoint 2", b"checkpoint 3", 1),
            "format 3, of a later release",
        ),
        (lambda data: pickle.dumps([1]), "some other file"),
        (lambda data: data, "written by replicate"),
    ],
)
def test_other_files_are_refused_and_left_alone(spoil, words, tmp_path):
    RUNS["replicate"](Clock(), 0.5, seed=1, checkpoint=(path := tmp_path / "run"))
    path.write_bytes(data := spoil(path.read_bytes()))
    with pytest.raises(fk.InputError, match=words):
        subset(Clock(), 0.5, seed=1, checkpoint=path)
    assert path.read_bytes() == data
    with pytest.raises(fk.InputError, match="cannot be written"):
        subset(Clock(0), 0.5, checkpoint=tmp_path / "missing" / "run")
