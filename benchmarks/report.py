"""Turn the measurements into the tables that the Speed page includes."""

from collections.abc import Iterable
from typing import Any

import fklib as fk
from benchmarks.harness import HERE, Record

TABLES = HERE.parent / "book/appendix/_speed"


def table(header: list[str], rows: Iterable[list[Any]]) -> str:
    """Lay out a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _who(entry: Record) -> str:
    return f"`{entry['library']}` ({entry['variant']})"


def headline(results: Record) -> str:
    """Compare ours with the fastest other entry of each race."""
    rows = []
    for race in results["races"]:
        ours, *others = race["entries"]
        best = min(others, key=lambda entry: entry["ns"])
        ratio, target = best["ns"] / ours["ns"], race["target"]
        aim = "" if target is None else f"{target}×" + ("" if ratio >= target else ", missed")
        rows.append(
            [
                race["title"],
                f"{ours['ns']:.1f}",
                f"{best['ns']:.1f}, {_who(best)}",
                f"**{ratio:.2f}×**",
                aim,
            ]
        )
    return table(["Work", "`fklib`, ns", "Fastest other, ns", "Ratio", "Target"], rows)


def entries(results: Record) -> str:
    """List every contestant, with its start-up time and its answer."""
    rows = []
    for race in results["races"]:
        rows.append(
            [f"**{race['title']}**", "", "", "", f"exact {race['entries'][0]['exact']:.3f}"]
        )
        for e in race["entries"]:
            once = e["first_seconds"] - (0 if "warm_up" in e else e["seconds"])
            answer = fk.Estimate(e["log_evidence"], e["std_error"])
            rows.append([_who(e), e["cores"], f"{e['ns']:.1f}", f"{max(once, 0):.1f}", answer])
    return table(["Library", "Cores", "ns", "Compiling or loading, s", "Log evidence"], rows)


def schemes(results: Record) -> str:
    """Compare the resampling schemes alone."""
    times = {(e["resampling"], e["library"]): e["ns"] for e in results["schemes"]}
    rows = []
    for name in dict.fromkeys(name for name, _ in times):
        ours, peers = (
            times[name, "fklib"],
            [times.get((name, peer)) for peer in ("particles", "smcx")],
        )
        ratio = f"{min(peers) / ours:.1f}×" if all(peers) else ""
        rows.append([name, f"{ours:.1f}", *(f"{ns:.1f}" if ns else "" for ns in peers), ratio])
    return table(["Scheme", "`fklib`, ns", "`particles`, ns", "`smcx`, ns", "Ratio"], rows)


def scaling(results: Record) -> str:
    """Show time per particle-step and added memory, beside those of ``particles``."""
    records = results["scaling"]
    rows = [
        [
            f"{ours['n']:,}",
            f"{ours['n_steps']:,}",
            f"{ours['ns']:.1f}",
            f"{peer['ns'] / ours['ns']:.1f}×",
            f"{ours['bytes'] / 1e6:,.1f}",
            f"{peer['bytes'] / 1e6:,.1f}",
        ]
        for ours, peer in zip(records[::2], records[1::2], strict=True)
    ]
    return table(["N", "Steps", "ns", "Speed over `particles`", "MB", "MB for `particles`"], rows)


def profile(results: Record) -> str:
    """Split one step into its stages, and set the whole against the floor."""
    floor = 1e9 * results["stages"]["floor"]
    rows = [
        [name, f"{1e9 * seconds:.1f}"] for name, seconds in results["stages"]["profile"].items()
    ]
    rows.append(["**Floor**: one normal and two exponentials", f"{floor:.1f}"])
    for race in results["races"][:2]:
        ours = race["entries"][0]
        rows.append(
            [
                f"**Whole step**, {ours['resampling']}",
                f"{ours['ns']:.1f}, or {ours['ns'] / floor:.1f} floors",
            ]
        )
    return table(["Stage", "ns per particle"], rows)


def second_core(results: Record) -> str:
    """Show what the machine lets a second core add."""
    stages = results["stages"]
    rows = [
        ["Gain on NumPy's arithmetic", f"{stages['second_core']['arithmetic']:.2f}×"],
        ["Gain on NumPy's copying, out of cache", f"{stages['second_core']['copying']:.2f}×"],
        ["One hand-over between our threads", f"{1e6 * stages['hand_over']:.0f} µs"],
    ]
    return table(["Two threads against one", "Result"], rows)


def algorithms(results: Record) -> str:
    """List the throughput of the other algorithms."""
    floor, rates = results["stages"]["floor"], results["algorithms"]["seconds_per_step"]
    rows = [
        [name, f"{1e-6 / seconds:.3g}", f"{seconds / floor:,.0f}"]
        for name, seconds in rates.items()
    ]
    return table(["Algorithm", "Million particle-steps a second", "Floors per step"], rows)


def adaptive(results: Record) -> str:
    """Show that adaptive splitting is linear in N."""
    rows = [
        [row["n_killed"] or "N / 2", f"{row['n']:,}", f"{1e6 * row['seconds'] / row['n']:,.1f}"]
        for row in results["algorithms"]["adaptive"]
    ]
    return table(["Killed at a time", "N", "µs per particle"], rows)


def slab(results: Record) -> str:
    """Report the thick slab."""
    s = results["slab"]
    rows = [
        ["Transmission", f"{fk.Estimate(s['estimate'], s['std_error'])}, exact {s['exact']:.5e}"],
        [f"Time on {s['cores']} cores (target 20 s)", f"{s['wall_seconds']:.1f} s"],
        ["Figure of merit over naive sampling", f"{s['figure_of_merit_over_naive']:,.0f}×"],
    ]
    return table(["Weight Windows to 1%", "Result"], rows)


def start_up(results: Record) -> str:
    """Report the time to a first result."""
    labels = {
        "import": "`import fklib`",
        "cold": "Import and a first filter, compiling the kernels",
        "warm": "The same in any later process",
    }
    times = results["stages"]["start_up"]
    return table(
        ["Work", "Seconds"], [[label, f"{times[key]:.2f}"] for key, label in labels.items()]
    )


def machine(results: Record) -> str:
    """Say where the figures were measured."""
    m = results["machine"]
    environments = "; ".join(f"for `{name}`, {text}" for name, text in m["versions"].items())
    return (
        f"Measured on {m['date']} on {m['cores']} cores of an {m['processor']} ({m['vectors']}), "
        f"with Python {m['python']}. The environments: {environments}.\n"
    )


def write(results: Record) -> None:
    """Write one file for each table."""
    TABLES.mkdir(exist_ok=True)
    for make in (
        machine,
        headline,
        entries,
        schemes,
        scaling,
        profile,
        second_core,
        algorithms,
        adaptive,
        slab,
        start_up,
    ):
        (TABLES / f"{make.__name__}.md").write_text(make(results))
