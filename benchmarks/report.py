"""Turn the measurements into the tables that the Speed page includes."""

from collections.abc import Iterable
from typing import Any

from benchmarks.harness import HERE, Record

TABLES = HERE.parent / "book/appendix/_speed"


def table(header: list[str], rows: Iterable[list[Any]]) -> str:
    """Lay out a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _two_digits(ratio: float) -> str:
    return f"{round(ratio, -1):.0f}" if ratio >= 99.5 else f"{ratio:#.2g}".rstrip(".")


def _in_the_model(share: float | None) -> str:
    """Word the model's share, which is timed apart and so can come out above 1."""
    if not share:
        return ""
    return f", {share:.0%} in the model" if share < 0.9 else ", nearly all in the model"


def _rows(results: Record) -> list[Record]:
    """Return the rows of all the sections that have been measured, in order."""
    return [row for section in results.values() if isinstance(section, list) for row in section]


def headline(results: Record) -> str:
    """Set our cost beside each peer's."""
    rows = []
    for row in (r for r in _rows(results) if "ratios" in r):
        share = _in_the_model(row.get("in_the_model"))
        ratios = "; ".join(
            f"**{_two_digits(ratio)}×** {peer}" for peer, ratio in row["ratios"].items()
        )
        rows.append([row["task"], row["cost"] + share, ratios])
    return table(["Task", "Cost in `fklib`", "Times as efficient as"], rows)


def likelihoods(results: Record) -> str:
    """Show that we and pypomp estimate the same log likelihoods."""
    rows = ([r["task"], *r["log_likelihoods"]] for r in _rows(results) if "log_likelihoods" in r)
    return table(["Task", "Mean log likelihood in `fklib`", "In pypomp"], rows)


def by_hand(results: Record) -> str:
    """Set each algorithm beside its own few lines of NumPy."""
    found: dict[str, list[Record]] = {}
    for row in results.get("by_hand", {}).get("rows", ()):
        found.setdefault(row["algorithm"], []).append(row)

    def cell(rows: list[Record], way: str) -> str:
        return " and ".join(_two_digits(r["by_hand"][way]) for r in rows if way in r["by_hand"])

    lines = (
        [
            name,
            " and ".join(f"{r['size']:,}" for r in rows),
            cell(rows, "NumPy"),
            cell(rows, "compiled"),
        ]
        for name, rows in found.items()
    )
    return table(["Algorithm", "N", "NumPy model", "Compiled or built-in"], lines)


def costs(results: Record) -> str:
    """List the figures that have no peer."""
    s = results["slab"]
    slab = (
        "- Weight Windows through a slab 24 mean free paths deep, to 1%: "
        f"{s['wall_seconds']:.1f} s on {s['cores']} cores, for a transmission of "
        f"{s['exact']:.2g}.\n"
    )
    rows = (row for row in _rows(results) if "ratios" not in row)
    return "".join(f"- {row['task']}: {row['cost']}.\n" for row in rows) + slab


def machine(results: Record) -> str:
    """Say where the figures were measured."""
    m = results["machine"]
    return (
        f"Measured on {m['date']} on a virtual machine with {m['cores']} cores of an "
        f"{m['processor']} "
        f"({m['vectors']}), with Python {m['python']}. The environments: "
        f"{'; '.join(m['versions'].values())}.\n"
    )


def write(results: Record) -> None:
    """Write one file for each part of the page."""
    for make in (machine, headline, likelihoods, by_hand, costs):
        (TABLES / f"{make.__name__}.md").write_text(make(results))
