"""The family tree of a particle filter."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.ticker import MaxNLocator

from fklib._core import calls
from fklib._core.types import Array, Floats, StateFunction
from fklib.display._style import COLOURS, styled
from fklib.errors import InputError
from fklib.filtering import FilterRun

_MOST_DOTS = 1000  # Beyond this many particles in all, dots would hide the lines.
# The palette, and then a darker and a paler version of it, so that few families share a colour.
_FAMILIES = [
    to_hex((1 - share) * np.array(to_rgb(COLOURS[k])) + share * grey)
    for share, grey in [(0.0, 0.0), (0.3, 0.0), (0.25, 1.0)]
    for k in range(6)
]


def _heights(run: FilterRun, by: str, f: StateFunction | None) -> list[Floats]:
    """Place the particles of each time on the vertical axis."""
    if by not in ("state", "index"):
        raise InputError(f"by must be 'state' or 'index', not {by!r}")
    if by == "index":
        if f is not None:
            raise InputError("f places particles by their state, so it needs by='state'")
        return [np.arange(len(now.weights), dtype=np.float64) for now in run.history]
    if f is None and (run.particles[:1].size > 1 or run.particles.dtype.names):
        raise InputError("the states are not numbers: pass a function f that gives one for each")
    return [calls.scores(f or np.asarray, "f", now.time, now.particles) for now in run.history]


def _draw(
    ax: Axes, run: FilterRun, heights: list[Floats], members: list[Array], **style: object
) -> None:
    """Join the chosen particles of each time to their parents."""
    strokes = []
    for t, now in enumerate(run.history):
        if now.ancestors is not None and members[t].any():
            ends = np.column_stack([heights[t - 1][now.ancestors], heights[t]])
            ends = np.unique(ends[members[t]], axis=0)
            # One line per time, broken by NaN, is drawn far faster than one per particle.
            stroke = np.full((len(ends), 3, 2), np.nan)
            stroke[:, :2, 0], stroke[:, :2, 1] = (t - 1, t), ends
            strokes.append(stroke.reshape(-1, 2))
    lines = LineCollection(strokes, **styled(LineCollection, style, capstyle="round"))
    ax.add_collection(lines, autolim=False)
    times = np.repeat(np.arange(len(members)), [chosen.sum() for chosen in members])
    places = np.concatenate([y[chosen] for y, chosen in zip(heights, members, strict=True)])
    ax.update_datalim(np.column_stack([times, places]))
    if sum(map(len, heights)) <= _MOST_DOTS:
        ax.scatter(times, places, s=9, linewidths=0, color=lines.get_color(), zorder=lines.zorder)


def plot_genealogy(
    ax: Axes,
    run: FilterRun,
    *,
    by: Literal["state", "index"] = "state",
    f: StateFunction | None = None,
    colour_by_eve: bool = False,
    dead_ends: bool = True,
    **style: object,
) -> None:
    """Join each particle to its parent, and pick out the ancestors of the last generation.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw. Time runs along the horizontal axis.
    run : FilterRun
        A run made with ``keep_history=True``.
    by : {"state", "index"}, optional
        What the vertical axis shows.
    f : callable, optional
        Maps the states to one number each. Needed when the states are vectors or records.
    colour_by_eve : bool, optional
        Colour the families that reach the last time. The colour depends on the Eve index alone, so
        a family keeps it as the run goes on. Indices that differ by 18 share a colour.
    dead_ends : bool, optional
        Also draw, faintly, the particles that have no descendant at the last time.
    **style
        Passed to the ``LineCollection`` of the surviving lines.

    Examples
    --------
    >>> from fklib import display as fd
    >>> walk = fk.models.KilledWalk(half_width=5, n_steps=30)
    >>> run = fk.particle_filter(walk, n_particles=20, keep_history=True, seed=1)
    >>> fig, ax = fd.figure()
    >>> fd.plot_genealogy(ax, run, by="index", colour_by_eve=True)
    """
    if not isinstance(run, FilterRun):
        raise InputError(f"run must be a FilterRun, not {type(run).__name__}")
    heights = _heights(run, by, f)
    lines = zip(heights, run.lineages(), strict=True)
    survives = [np.bincount(line, minlength=len(y)) > 0 for y, line in lines]
    shade = np.full(len(heights[0]), -1)  # For each Eve, the number of its colour, or -1 for grey.
    founders = np.unique(run.eve)
    if colour_by_eve:
        shade[founders] = founders % len(_FAMILIES)
    for k in np.unique(shade).tolist():
        family = [shade[now.eve] == k for now in run.history]
        dead = [own & ~alive for own, alive in zip(family, survives, strict=True)]
        living = [own & alive for own, alive in zip(family, survives, strict=True)]
        if dead_ends:
            colour = COLOURS.data if k < 0 else _FAMILIES[k]
            _draw(ax, run, heights, dead, color=colour, alpha=0.35, linewidth=0.6, zorder=1.5)
        if living[0].any():
            look = styled(LineCollection, style, color=_FAMILIES[max(k, 0)], linewidth=1.2)
            _draw(ax, run, heights, living, **look)
            style.pop("label", None)  # One entry in the legend, however many colours.
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if by == "index":
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="time", ylabel="particle index" if by == "index" else "state")
