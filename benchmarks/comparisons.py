"""The jobs that fklib and its peers are given. Each gives rows of the table of the Speed page."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fklib as fk
from benchmarks.calibration.posteriors import normal_groups
from benchmarks.harness import Record, Server, take_turns
from benchmarks.workers.hierarchy import SCALE, SCORES
from benchmarks.workers.limit_states import LIMIT_STATES
from fklib.variance import series

PIMA = ["npreg", "glu", "bmi", "ped", "age", "bp", "skin"]
_PMMH_CALLS = 9


def require_agreement(name: str, *estimates: fk.Estimate) -> None:
    """Stop unless the contestants have solved the same problem."""
    for other in estimates[1:]:
        low, high = (other - estimates[0]).interval(0.99999)
        if not np.all((low <= 0) & (high >= 0)):
            raise RuntimeError(f"{name}: the answers {estimates[0]} and {other} differ")


def ratio(found: dict[str, Record], slower: str, quicker: str) -> float:
    """Return the median, over the rounds, of one entry's time over another's."""
    return float(np.median(np.divide(found[slower]["seconds"], found[quicker]["seconds"])))


def _filter(problem: str, n: int, n_steps: int, **more: Any) -> Record:
    return {
        "kind": "filter",
        "problem": problem,
        "n": n,
        "n_steps": n_steps,
        "resampling": "systematic",
    } | more


def filters(problem: str) -> Iterator[Record]:
    """Time one likelihood of a model, written in each way, at a small N and a large one."""
    with Server("fklib") as ours, Server("particles") as particles, Server("jax") as jax:
        for n, n_steps, turns in (200, 200, (15, 4)), (100_000, 50, (4, 1)):
            ways = ["compiled", "NumPy", *["built-in"] * (problem == "volatility")]
            job = _filter(problem, n, n_steps)
            entries = {way: (ours, job | {"variant": way}) for way in ways}
            entries["`particles`"] = particles, job
            entries |= {"JAX": (jax, job)} if n < 1000 or problem != "epidemic" else {}
            alone = {"kind": "model", "problem": problem, "n": n, "n_steps": n_steps}
            found = take_turns(entries | {"alone": (ours, alone | {"variant": "NumPy"})}, *turns)
            require_agreement(
                problem, *(fk.Estimate.from_samples(found[k]["answers"]) for k in entries)
            )
            for way in ways:
                yield {
                    "task": f"Filter, {problem}, N = {n:,}, {way}",
                    "cost": f"{1e3 * np.median(found[way]['seconds']):.3g} ms",
                    "ratios": {
                        peer: ratio(found, peer, way) for peer in entries if peer not in ways
                    },
                    "in_the_model": ratio(found, "alone", way) if way == "NumPy" else None,
                }
        if problem != "volatility":
            return
        job = _filter("volatility", 100_000, 50, resampling="multinomial")
        found = take_turns(
            {"ours": (ours, job | {"variant": "built-in"}), "peer": (particles, job)}, 5
        )
        yield {
            "task": "Filter, volatility, N = 100,000, built-in, multinomial",
            "cost": f"{1e3 * np.median(found['ours']['seconds']):.3g} ms",
            "ratios": {"`particles`": ratio(found, "peer", "ours")},
        }
        job = _filter("volatility", 200, 945)
        entries = {
            "ours": (ours, job | {"variant": "compiled"}),
            "`particles`": (particles, job),
            "JAX": (jax, job),
        }
        found = take_turns(entries, 10, 3)
        yield {
            "task": "Filter, volatility, N = 200, compiled, 945 steps",
            "cost": f"{1e3 * np.median(found['ours']['seconds']):.3g} ms",
            "ratios": {peer: ratio(found, peer, "ours") for peer in list(entries)[1:]},
        }


def with_avx2() -> Iterator[Record]:
    """Hold numba to the instructions of an ordinary laptop. NumPy keeps all that it has."""
    if "avx512f" not in Path("/proc/cpuinfo").read_text():
        return  # The other rows are then of such a processor.
    held = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    with Server("fklib", **held) as ours, Server("particles") as particles:
        for n, n_steps, turns in (200, 200, (15, 4)), (100_000, 50, (4, 1)):
            job, ways = _filter("volatility", n, n_steps), ("compiled", "NumPy")
            entries = {way: (ours, job | {"variant": way}) for way in ways}
            found = take_turns(entries | {"peer": (particles, job)}, *turns)
            for way in ways:
                yield {
                    "task": f"Filter, volatility, N = {n:,}, {way}, AVX2 only",
                    "cost": f"{1e3 * np.median(found[way]['seconds']):.3g} ms",
                    "ratios": {"`particles`": ratio(found, "peer", way)},
                }


def kalman() -> Iterator[Record]:
    """Time the exact filter, and its smoother, on a thousand steps."""
    with Server("fklib") as ours, Server("statsmodels") as peer:
        for d, smooth in (1, False), (4, False), (4, True):
            job = {"kind": "kalman", "d": d, "smooth": smooth}
            found = take_turns({"ours": (ours, job), "peer": (peer, job)}, 9, 3)
            np.testing.assert_allclose(found["ours"]["answers"], found["peer"]["answers"], 1e-6)
            yield {
                "task": f"Kalman's {'smoother' if smooth else 'filter'}, d = {d}",
                "cost": f"{1e3 * np.median(found['ours']['seconds']):.2g} ms",
                "ratios": {"statsmodels": ratio(found, "peer", "ours")},
            }


def pmmh() -> Iterator[Record]:
    """Compare the effective draws per second of the parameter that mixes worst.

    Now and then a chain lingers where rho is near 1, and would decide a total, so take the median.
    """
    with Server("fklib") as ours, Server("particles") as particles:
        ours.ask(_filter("volatility", 100, 100, variant="compiled"))
        particles.ask(_filter("volatility", 100, 100))
        jobs = (ours, {"n_draws": 2500}), (particles, {"n_draws": 2500, "n": 100})
        replies = [
            [server.ask({"kind": "pmmh"} | job, seed) for server, job in jobs]
            for seed in range(1, _PMMH_CALLS + 1)
        ]

    def chains(found: Any) -> Any:
        return np.concatenate([reply["answers"] for reply in found]).transpose(1, 0, 2)

    def rate(found: Any) -> float:
        least = min(x.size / series.autocorrelation_time(x)[0] for x in chains(found))
        return least / sum(reply["seconds"][0] for reply in found)

    sides = list(zip(*replies, strict=True))
    require_agreement(
        "PMMH",
        *(series.mean(chains(s).transpose(1, 2, 0), "", doubt=None, advice="") for s in sides),
    )
    our_rate, their_rate = (np.median([rate([reply]) for reply in side]) for side in sides)
    yield {
        "task": "PMMH, volatility, compiled",
        "cost": f"{1e3 / our_rate:.1f} ms an effective draw",
        "ratios": {"`particles`": our_rate / their_rate},
    }


def pima(columns: list[str]) -> list[list[float]]:
    """Return the signed design of the Pima data."""
    with Server("openturns") as holder:
        return holder.ask({"kind": "pima", "columns": columns})["answers"]


def tempering() -> Iterator[Record]:
    """Compare variance times seconds, for the log evidence of a logistic regression."""
    job = {"kind": "tempering", "design": pima(PIMA)}
    with Server("fklib") as ours, Server("particles") as particles, Server("jax") as jax:
        entries = {"ours": (ours, job), "`particles`": (particles, job)}
        entries["BlackJAX"] = jax, job | {"variant": "walk"}
        entries["BlackJAX with independent proposals"] = jax, job | {"variant": "independent"}
        found = take_turns(entries, 40)
    work = {k: np.var(v["answers"], ddof=1) * np.median(v["seconds"]) for k, v in found.items()}
    if np.ptp([np.mean(each["answers"]) for each in found.values()]) > 1:  # The peers are biased.
        raise RuntimeError("the evidences differ")
    yield {
        "task": "Evidence of a logistic regression, d = 8",
        "cost": f"variance × seconds {work['ours']:.2g}",
        "ratios": {name: value / work["ours"] for name, value in work.items() if name != "ours"},
    }


def hierarchy() -> Iterator[Record]:
    """Compare squared error times seconds, for the mean spread of twenty groups."""
    job, exact = {"kind": "groups"}, normal_groups(SCORES, np.ones(20), SCALE).exact["the spread"]
    with Server("fklib") as ours, Server("particles") as particles, Server("jax") as jax:
        entries = {"ours": (ours, job), "`particles`": (particles, job)}
        entries["BlackJAX"] = jax, job | {"variant": "walk"}
        entries["BlackJAX with Hamiltonian moves"] = jax, job | {"variant": "hamiltonian"}
        found = take_turns(entries, 30)
    work = {
        name: np.mean(np.square(np.subtract(each["answers"], exact))) * np.median(each["seconds"])
        for name, each in found.items()
    }
    yield {
        "task": "Posterior mean in a hierarchy, d = 22",
        "cost": f"squared error × seconds {work['ours']:.2g}",
        "ratios": {name: value / work["ours"] for name, value in work.items() if name != "ours"},
    }


def reliability() -> Iterator[Record]:
    """Compare relative variance times evaluations, against the better of two settings."""
    with Server("fklib") as ours, Server("openturns") as peer:
        for name, (_, size, exact) in LIMIT_STATES.items():
            job, n_runs, work = (
                {"kind": "subset", "problem": name},
                {2: 600, 10: 200, 100: 50}[size],
                [],
            )
            fractions = (0.1, 0.5) if size < 100 else (0.1,)  # The other is as good, and slower.
            for server, settings, count in (
                (ours, job, 4 * n_runs),
                *((peer, job | {"fraction": f}, n_runs) for f in fractions),
            ):
                values, costs = np.array(server.ask(settings, 1, count)["answers"]).T
                require_agreement(
                    name, fk.Estimate(1.0, 0.01), fk.Estimate.from_samples(values / exact)
                )
                work.append(np.mean((values / exact - 1) ** 2) * costs.mean())
            yield {
                "task": f"Subset simulation: {name[0].lower()}{name[1:]}",
                "cost": f"relative variance × evaluations {float(f'{work[0]:.2g}'):,.0f}",
                "ratios": {"OpenTURNS": min(work[1:]) / work[0]},
            }


def costs() -> Iterator[Record]:
    """Measure what has no peer: compiling, the cost of a call, a second core and memory."""
    first = _filter("volatility", 200, 200, variant="built-in")
    with (
        tempfile.TemporaryDirectory() as cache,
        Server("fklib", NUMBA_CACHE_DIR=cache, FKLIB_CACHE=cache) as ours,
    ):
        yield {
            "task": "The first filter after installing, which compiles the kernels",
            "cost": f"{ours.ask(first)['seconds'][0]:.0f} s",
        }
        times = [
            ours.ask(_filter(p, 200, 200, variant="compiled"))["seconds"][0]
            for p in ("volatility", "tracker", "epidemic")
        ]
        yield {
            "task": "Compiling one of the three models",
            "cost": f"{min(times):.1f} to {max(times):.1f} s",
        }
    with Server("fklib") as ours:
        yield {
            "task": "The first filter in any later process",
            "cost": f"{ours.ask(first)['seconds'][0]:.1f} s",
        }
        found = take_turns(
            {str(n): (ours, _filter("volatility", 200, n, variant="compiled")) for n in (200, 400)},
            20,
            5,
        )
        fixed = 2 - ratio(found, "400", "200")
        yield {
            "task": "Set-up and error bar, in a compiled filter of N = 200 and 200 steps",
            "cost": f"{fixed:.0%}",
        }
    with Server("fklib", 2) as ours:
        for n, n_steps in (200, 200), (2000, 200), (10_000, 200):
            job = {"kind": "runs", "n": n, "n_steps": n_steps, "n_runs": 32}
            found = take_turns({str(k): (ours, job | {"n_threads": k}) for k in (1, 2)}, 9, 2)
            yield {
                "task": f"A second core, for 32 compiled runs of N = {n:,}",
                "cost": f"{ratio(found, '1', '2'):.1f}× as fast",
            }
    sizes = []
    for library, own in ("fklib", {"variant": "built-in"}), ("particles", {}):
        with Server(library) as server:
            server.ask(_filter("volatility", 5000, 20, **own))
            sizes.append(server.ask(_filter("volatility", 2_000_000, 20, **own))["bytes"] / 2e6)
    yield {
        "task": "Memory for one more particle",
        "cost": f"{sizes[0]:.0f} bytes, against {sizes[1]:.0f} for `particles`",
    }
