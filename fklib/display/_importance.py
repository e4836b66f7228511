"""A learned importance function, and the routes that it has found."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patches import StepPatch

from fklib._core.inputs import as_count
from fklib.display._style import COLOURS, styled
from fklib.errors import InputError
from fklib.rare import LearnedImportance

_DECADES_OF_VISITS = 4
_LABELS = {"committor": "learned committor", "visits": "steps of a successful path"}


def plot_importance(
    ax: Axes,
    learned: LearnedImportance,
    *,
    what: Literal["committor", "visits"] = "committor",
    axes: tuple[int, int] = (0, 1),
    time: int = 0,
    **style: object,
) -> None:
    """Draw a learned committor, or the routes of successful paths, on a logarithmic scale.

    A mesh with one axis gives a curve, and any other a map with a colour bar. Cells that no
    particle visited are left blank.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    learned : LearnedImportance
        From `learn_importance`.
    what : {"committor", "visits"}, optional
        Which of its tables to draw.
    axes : pair of int, optional
        The axes of the mesh to show. Over any others the visits are summed, and the committor is
        the greatest.
    time : int, optional
        For an event with a deadline, the time of the committor.
    **style
        Passed to ``ax.stairs`` or ``ax.pcolormesh``.

    Examples
    --------
    >>> from fklib import display as fd
    >>> queues = fk.models.TandemQueues(level=6)
    >>> learned = fk.learn_importance(queues.event(), fk.Mesh(range(16), range(7)), seed=1)
    >>> fig, (left, right) = fd.figure(1, 2)
    >>> fd.plot_importance(left, learned)
    >>> fd.plot_importance(right, learned, what="visits")
    """
    if not isinstance(learned, LearnedImportance):
        raise InputError(f"learned must be a LearnedImportance, not {type(learned).__name__}")
    if what not in _LABELS:
        raise InputError(f"what must be 'committor' or 'visits', not {what!r}")
    edges, deadline = learned.mesh.edges, learned.event.deadline
    if (time := as_count(time, "time", at_least=0)) > (deadline or 0):
        raise InputError(f"time={time} needs an event with a deadline of at least that")
    table = getattr(learned, what)
    table = np.nan_to_num(table[time] if table.ndim > len(edges) else table)
    names = [f"axis {j}" for j in range(len(edges))]
    if learned.mesh.features is None:
        names = list(getattr(learned.event.chain, "state_names", None) or names)
    if len(edges) == 1:
        curve = np.where(table > 0, table, np.nan)
        look = styled(StepPatch, style, baseline=None, color=COLOURS.estimate)
        ax.stairs(curve, edges[0], **look)
        ax.set(xlabel=names[0], ylabel=_LABELS[what], yscale="log")
        return
    if np.shape(axes) != (2,) or len(set(axes) & set(range(len(edges)))) != 2:
        raise InputError(f"axes must be two different numbers below {len(edges)}, not {axes!r}")
    across, up = axes
    table = np.moveaxis(table, (up, across), (0, 1))
    table = table.reshape(*table.shape[:2], -1)
    table = table.max(axis=2) if what == "committor" else table.sum(axis=2)
    least = 0 if what == "committor" else table.max() / 10**_DECADES_OF_VISITS
    shown = np.ma.masked_less_equal(table, least)
    mesh = ax.pcolormesh(edges[across], edges[up], shown, **styled(QuadMesh, style, norm="log"))
    ax.figure.colorbar(mesh, ax=ax, label=_LABELS[what])
    ax.set(xlabel=names[across], ylabel=names[up])
    ax.grid(False)
