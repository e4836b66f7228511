"""Layers that many figures share."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from fklib._core.types import Floats
from fklib.display._style import COLOURS, figure, styled
from fklib.errors import InputError
from fklib.estimate import Estimate
from fklib.variance import Diagnostics


def plot_band(ax: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, **style: object) -> None:
    """Shade the region between two curves.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    x, low, high : array_like
        The curves.
    **style
        Passed to ``fill_between``.

    Examples
    --------
    >>> fig, ax = fd.figure()
    >>> fd.plot_band(ax, [0, 1], [-1, -2], [1, 2], label="90% band")
    """
    look = styled(Collection, style, color=COLOURS.estimate, alpha=0.2, linewidth=0)
    ax.fill_between(np.asarray(x), np.asarray(low), np.asarray(high), **look)


def plot_exact(ax: Axes, *curve: ArrayLike, **style: object) -> None:
    """Draw an exact answer as a dashed black line.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    *curve : array_like
        ``x, y`` for a curve, or one number for a horizontal line.
    **style
        Passed to ``plot``.

    Examples
    --------
    >>> fig, ax = fd.figure()
    >>> fd.plot_exact(ax, np.pi)
    """
    look = styled(
        Line2D, style, color=COLOURS.exact, linestyle="--", linewidth=1.1, label="exact", zorder=3
    )
    draw: Callable[..., object] = ax.axhline if len(curve) == 1 else ax.plot
    draw(*curve, **look)


def _limits(estimates: Estimate | Sequence[Estimate], level: float) -> Floats:
    """Return the values and the ends of their intervals, as three rows."""
    if isinstance(estimates, Estimate):
        return np.array([estimates.value, *estimates.interval(level)])
    return np.array([(estimate.value, *estimate.interval(level)) for estimate in estimates]).T


def plot_estimates(
    ax: Axes,
    x: ArrayLike,
    estimates: Estimate | Sequence[Estimate],
    *,
    level: float = 0.95,
    **style: object,
) -> None:
    """Draw estimates as points with confidence intervals.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    x : array_like
        Their horizontal positions.
    estimates : Estimate or sequence of Estimate
        One value for each position.
    level : float, optional
        The confidence level.
    **style
        Passed to ``errorbar``.

    Examples
    --------
    >>> fig, ax = fd.figure()
    >>> fd.plot_estimates(ax, [100, 400], [fk.Estimate(3.3, 0.2), fk.Estimate(3.1, 0.1)])
    """
    value, low, high = _limits(estimates, level)
    look = styled(Line2D, style, fmt="o", elinewidth=1.2, capsize=2)
    ax.errorbar(x, value, yerr=[value - low, high - value], **look)


def plot_intervals(
    ax: Axes, estimates: Sequence[Estimate], exact: float, *, level: float = 0.95
) -> None:
    """Draw the confidence intervals of many runs, and mark those that miss the exact value.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    estimates : sequence of Estimate
        One for each run.
    exact : float
        The right answer.
    level : float, optional
        The confidence level.

    Examples
    --------
    >>> fig, ax = fd.figure()
    >>> fd.plot_intervals(ax, [fk.Estimate(3.3, 0.2), fk.Estimate(2.8, 0.1)], np.pi)
    >>> ax.get_legend_handles_labels()[1]
    ['covers (1)', 'misses (1)', 'exact']
    """
    value, low, high = _limits(estimates, level)
    runs = np.arange(1, len(value) + 1)
    covers = (low <= exact) & (exact <= high)
    absent = np.isnan(low)
    for chosen, colour, marker, label in (
        (covers, COLOURS.estimate, "o", "covers"),
        (~covers & ~absent, COLOURS.red, "s", "misses"),
        (absent, COLOURS.data, "x", "no error bar"),
    ):
        if chosen.any():
            ax.vlines(runs[chosen], low[chosen], high[chosen], color=colour, linewidth=1.1)
            label = f"{label} ({chosen.sum()})"
            ax.plot(runs[chosen], value[chosen], marker, color=colour, markersize=3, label=label)
    plot_exact(ax, exact)
    ax.set_xlabel("run")


def plot_diagnostics(run: object) -> Figure:
    """Draw a run's effective size and the shape of its tails, to show when it went wrong.

    Parameters
    ----------
    run : FilterRun, ImportanceRun, SplittingRun or WindowRun
        Or its ``diagnostics``.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels over time, or over the stages of splitting. Heavy tails are marked in red.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0, 0, 9, 0], rho=0.9, sigma=0.3, beta=0.5)
    >>> len(fd.plot_diagnostics(fk.particle_filter(model, n_particles=500, seed=1)).axes)
    2
    """
    found = getattr(run, "diagnostics", run)
    if not isinstance(found, Diagnostics):
        raise InputError(f"run must have diagnostics, and a {type(run).__name__} has none")
    fig, (above, below) = figure(2, 1, sharex=True, height=3.8)
    bad, shapes = found.troubled_times, np.minimum(found.tail_shapes, 3)
    above.semilogy(np.maximum(found.effective_sizes, 1), lw=1)
    above.plot(bad, found.effective_sizes[bad], "o", color=COLOURS.red, markersize=4)
    above.set(ylabel="effective size")
    below.plot(shapes, "o", markersize=3, label="examined")
    below.plot(bad, shapes[bad], "o", color=COLOURS.red, markersize=4, label="heavy")
    below.axhline(found.threshold, color=COLOURS.red, lw=0.8, linestyle=":")
    top = 1.15 * np.nanmax(np.append(shapes, 1))
    below.set(
        xlabel="stage" if hasattr(run, "levels") else "time", ylabel="tail shape", ylim=(0, top)
    )
    fig.legend(loc="outside upper right", ncols=2)
    return fig
