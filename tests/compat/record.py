"""Record what users may have stored with a release: pickles, and interrupted checkpoints.

    git archive COMMIT --prefix=release/ | tar -x -C FOLDER
    PYTHONPATH=FOLDER/release:. python -P tests/compat/record.py COMMIT

A record is made once, by the release's own code, and never edited.
"""

import contextlib
import json
import pickle
import sys
from pathlib import Path

import fklib as fk
from tests.compat import problems, samples
from tests.compat.probe import answers, public_attributes, uses


def dump(path, content):
    """Write one entry a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_pickles(folder):
    (folder / "pickles").mkdir(parents=True)
    found = {}
    for name, build in samples.SAMPLES.items():
        item = build()
        repr(item)  # As a user would look first, which fills the cached properties.
        (folder / f"pickles/{name}.pickle").write_bytes(data := pickle.dumps(item))
        loaded = pickle.loads(data)
        found[name] = {"attributes": public_attributes(loaded), "answers": answers(loaded)}
        found[name]["uses"] = uses(name, loaded)
        if name in samples.ONLINE and name != "online-unfed":
            found[name]["so far"] = answers(loaded._runs.result())
    dump(folder / "answers.json", found)


def record_checkpoints(folder):
    (folder / "checkpoints").mkdir()
    # Save at every chance, so that where a run stops does not depend on the clock.
    fk.storage._checkpoint._PATIENCE = fk.inference._chains._ROUND_SECONDS = 0
    found = {}
    for name, run in problems.RUNS.items():
        result = run(whole := problems.Clock(), 0.5, seed=1)
        found[name] = {"calls": whole.calls, "answers": answers(result)}
        with contextlib.suppress(KeyboardInterrupt):
            path = folder / f"checkpoints/{name}.ckpt"
            run(problems.Clock(0.85 * whole.calls), 0.5, seed=1, checkpoint=path)
    dump(folder / "checkpoints.json", found)


def record_twisted(folder):
    fk.storage._checkpoint._PATIENCE = fk.inference._chains._ROUND_SECONDS = 0
    draws, _ = problems.twisted(whole := problems.Clock(), 0.5, seed=1)
    dump(folder / "twisted.json", {"calls": whole.calls, "first draws": [c[:50] for c in draws]})
    with contextlib.suppress(KeyboardInterrupt):
        path = folder / "checkpoints/twisted.ckpt"
        problems.twisted(problems.Clock(0.85 * whole.calls), 0.5, seed=1, checkpoint=path)


def record_wide_subset(folder):
    found = problems.wide_subset(whole := problems.Clock(), 0.5, seed=1)
    dump(folder / "wide_subset.json", {"calls": whole.calls, "value": found.value})
    with contextlib.suppress(KeyboardInterrupt):
        path = folder / "checkpoints/wide_subset.ckpt"
        problems.wide_subset(problems.Clock(0.85 * whole.calls), 0.5, seed=1, checkpoint=path)


if __name__ == "__main__":
    record_pickles(Path(__file__).parent / sys.argv[1])
    record_checkpoints(Path(__file__).parent / sys.argv[1])
    record_twisted(Path(__file__).parent / sys.argv[1])
    record_wide_subset(Path(__file__).parent / sys.argv[1])
