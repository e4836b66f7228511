"""Figures of fits, posteriors, forecasts and checks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from fklib._core.tables import Labels
from fklib._core.types import Array, Seed
from fklib.display._plots import plot_band, plot_estimates
from fklib.display._style import COLOURS, figure, styled
from fklib.errors import InputError
from fklib.filtering import Forecast, PredictiveCheck, Summary, simulated_data
from fklib.inference import IteratedFit, LikelihoodProfile, Posterior
from fklib.model import StateSpaceModel

_MOST_PANELS = 8
_MOST_POINTS = 2000


def _chosen(posterior: Posterior, names: Sequence[str] | None) -> dict[str, Array]:
    if not isinstance(posterior, Posterior):
        raise InputError(f"expected a Posterior, not {type(posterior).__name__}")
    columns = posterior._columns
    if names is None and len(columns) > _MOST_PANELS:
        raise InputError(f"there are {len(columns)} parameters: choose some with names=")
    found: dict[str, Array] = {}
    for name in [names] if isinstance(names, str) else names or columns:
        own = {label: x for label, x in columns.items() if name in (label, label.partition("[")[0])}
        if not own:
            raise InputError(f"there is no parameter {name!r}, only {', '.join(columns)}")
        found |= own
    return found


def _positions(ax: Axes, labels: Labels, steps: Array) -> Array:
    """Return where to draw some steps: at the data's own times, if they have any."""
    if labels.index is None:
        return steps
    index = labels.index[steps] if hasattr(labels.index, "dtype") else labels.times(steps)
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7, minticks=3))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return np.asarray(index.tz_localize(None) if hasattr(index, "tz") else index)
    return np.asarray(index) if index.dtype.kind in "iuf" else steps


def _entry(values: Array, component: int | str | None, names: Sequence[object] | None) -> Array:
    """Choose one entry along the last axis, by its number or its name."""
    count, names = values.shape[-1], list(names or ())
    if component is None and count > 1:
        raise InputError("these are vectors: choose one entry with component=")
    if isinstance(component, str) and component in names:
        return values[..., names.index(component)]
    if isinstance(component, str) or not -count <= (component or 0) < count:
        raise InputError(f"there is no component {component!r}, only {names or list(range(count))}")
    return values[..., component or 0]


def plot_search(fit: IteratedFit, names: Sequence[str] | None = None) -> Figure:
    """Draw each start's log evidence and parameters, pass by pass. The best is in bold.

    Parameters
    ----------
    fit : IteratedFit
        From `fklib.iterated_filtering`.
    names : sequence of str, optional
        The parameters to show. By default all.

    Returns
    -------
    matplotlib.figure.Figure
        The log evidences should rise to one level. Where a parameter's lines then stay apart, the
        data do not determine it.

    Examples
    --------
    >>> Noise = fk.compile_model(
    ...     lambda rng, p: 0.0, lambda rng, t, x, p: x, lambda t, x, y, p: -((y - p.mean) ** 2)
    ... )
    >>> fit = fk.iterated_filtering(Noise, [1, 2, 3], {"mean": (-9, 9)}, n_particles=50, seed=1)
    >>> len(fd.plot_search(fit).axes)
    2
    """
    if not isinstance(fit, IteratedFit):
        raise InputError(f"expected an IteratedFit, not {type(fit).__name__}")
    names = [names] if isinstance(names, str) else list(names or fit.best.trace)
    if unknown := [name for name in names if name not in fit.best.trace]:
        raise InputError(f"there is no parameter {unknown[0]!r}, only {', '.join(fit.best.trace)}")
    n_rows = len(names) // 2 + 1
    fig, grid = figure(n_rows, 2, height=0.6 + 1.8 * n_rows, squeeze=False)
    axes = grid.ravel()
    for search in reversed(fit.searches):
        best = search is fit.best
        style = {"color": COLOURS.red if best else COLOURS.estimate, "alpha": 1 if best else 0.45}
        curves = np.append(np.nan, search.log_evidence_by_pass), *map(search.trace.get, names)
        for ax, curve in zip(axes, curves, strict=False):
            ax.plot(curve, linewidth=1.7 if best else 0.8, **style)
    for ax, name in zip(axes, ["log evidence", *names], strict=False):
        ax.set(xlabel="pass", ylabel=name)
        traces = np.hstack([search.trace.get(name, 0) for search in fit.searches])
        if 0 < 20 * traces.min() < traces.max():
            ax.set_yscale("log")
    # The first passes may be lower by thousands, which would flatten the rest.
    heights = fit.best.log_evidence_by_pass
    if (late := heights[len(heights) // 4 :])[np.isfinite(late)].size:
        top, depth = late.max(), 12 + 2 * np.ptp(late[np.isfinite(late)])
        axes[0].set_ylim(top - depth, top + depth / 6)
    for ax in axes[len(names) + 1 :]:
        ax.remove()
    return fig


def plot_profile(ax: Axes, profile: LikelihoodProfile, *, level: float = 0.95) -> None:
    """Draw a profile's points with their error bars, its smoothed curve, and the interval.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    profile : LikelihoodProfile
        From a fit's ``profile(name)``.
    level : float, optional
        The confidence level of the shaded interval.

    Examples
    --------
    >>> build = lambda beta: fk.models.StochasticVolatility([1, -2, 1], rho=0, sigma=0.1, beta=beta)
    >>> fit = fk.maximum_likelihood(build, {"beta": 1}, bounds={"beta": (0, None)}, n_points=50)
    >>> fig, ax = fd.figure()
    >>> fd.plot_profile(ax, fit.profile("beta"))
    """
    if not isinstance(profile, LikelihoodProfile):
        raise InputError(f"expected a LikelihoodProfile, not {type(profile).__name__}")
    low, high = profile.interval(level)
    shown = profile._heights > min(profile._top[1] - 8, profile._heights.max() - 1)
    x = profile.values[shown]
    plot_estimates(ax, x, profile.log_evidence[shown], color=COLOURS.estimate, markersize=3.5)
    ax.plot(x, profile._heights[shown], color=COLOURS.red, label="smoothed")
    ends = (end if np.isfinite(end) else last for end, last in ((low, x[0]), (high, x[-1])))
    ax.axvspan(*ends, color=COLOURS.estimate, alpha=0.1, lw=0, label=f"{100 * level:g}% interval")
    ax.set(xlabel=profile.name, ylabel="profile log likelihood")


def plot_check(check: PredictiveCheck, *, component: int | str | None = None) -> Figure:
    """Draw the conditional log likelihoods and the probability integral transforms, over time.

    Parameters
    ----------
    check : PredictiveCheck
        From `fklib.predictive_check`.
    component : int or str, optional
        Which entry of a vector of observations to draw the transforms of.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels. Under a true model, nine transforms in ten fall in the shaded band.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.95, sigma=0.25, beta=0.5)
    >>> fig = fd.plot_check(fk.predictive_check(model, n_particles=500, seed=1))
    """
    if not isinstance(check, PredictiveCheck):
        raise InputError(f"expected a PredictiveCheck, not {type(check).__name__}")
    ranks = _entry(check.ranks.reshape(len(check.ranks), -1), component, check._labels.columns)
    fig, (above, below) = figure(2, 1, sharex=True, height=4.2)
    x = _positions(below, check._labels, np.arange(len(ranks)))
    plot_estimates(above, x, check.conditional_log_likelihoods, markersize=3, capsize=0)
    above.set(ylabel="conditional\nlog likelihood")
    below.axhspan(0.05, 0.95, color=COLOURS.estimate, alpha=0.1, linewidth=0)
    below.vlines(x, 0.5, ranks, color=COLOURS.estimate, linewidth=0.8)
    below.plot(x, ranks, "o", color=COLOURS.estimate, markersize=3)
    below.set(xlabel=getattr(check._labels.index, "name", None) or "time", ylabel="PIT")
    below.set_ylim(-0.04, 1.04)
    return fig


def plot_simulations(
    ax: Axes,
    model: StateSpaceModel,
    *,
    n_simulations: int = 20,
    component: int | str | None = None,
    seed: Seed = None,
) -> None:
    """Draw a model's data over series that it simulates. The data should not stand out.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    model : StateSpaceModel
        With its data, and with ``sample_observation``.
    n_simulations : int, optional
        The number of series.
    component : int or str, optional
        Which entry of a vector of observations to draw.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.95, sigma=0.25, beta=0.5)
    >>> fig, ax = fd.figure()
    >>> fd.plot_simulations(ax, model, seed=1)
    """
    series, labels = simulated_data(model, n_simulations, seed), Labels.of(model)
    series = _entry(series.reshape(*series.shape[:2], -1), component, labels.columns)
    y = _entry(model.y.reshape(len(series), -1), component, labels.columns)
    x = _positions(ax, labels, np.arange(len(y)))
    ax.plot(x, series, color=COLOURS.estimate, linewidth=0.7, alpha=0.4)[0].set_label("simulated")
    ax.plot(x, y, "o-", color=COLOURS.red, markersize=3, linewidth=1.2, label="data")


def plot_trace(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """Draw each chain's draws in order, beside their histogram. Chains that agree overlap.

    Parameters
    ----------
    posterior : Posterior
        The draws.
    names : sequence of str, optional
        The parameters to show. By default all, up to eight.

    Returns
    -------
    matplotlib.figure.Figure
        With one row for each parameter.

    Examples
    --------
    >>> from scipy import stats
    >>> posterior = fk.sample_posterior(lambda a: -a**2, {"a": stats.norm()}, seed=1)
    >>> fig = fd.plot_trace(posterior)
    """
    columns = _chosen(posterior, names)
    layout = {"squeeze": False, "sharex": "col", "sharey": "row", "width_ratios": [4, 1]}
    fig, axes = figure(len(columns), 2, height=0.5 + 1.25 * len(columns), **layout)
    for (trace, side), (label, chains) in zip(axes, columns.items(), strict=True):
        bins = np.histogram_bin_edges(chains, 30)
        for k, chain in enumerate(chains):
            trace.plot(chain, color=COLOURS[k % 6], linewidth=0.5, alpha=0.75)
            side.hist(chain, bins, orientation="horizontal", histtype="step", color=COLOURS[k % 6])
        trace.set_ylabel(label)
        side.set_xticks([])
    axes[-1, 0].set_xlabel("draw")
    return fig


def plot_pairs(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """Draw each parameter's histogram, and the draws of each pair of them.

    Parameters
    ----------
    posterior : Posterior
        The draws.
    names : sequence of str, optional
        The parameters to show. By default all, up to eight.

    Returns
    -------
    matplotlib.figure.Figure
        A triangle of panels.

    Examples
    --------
    >>> from scipy import stats
    >>> prior = {"a": stats.norm(), "b": stats.expon()}
    >>> fig = fd.plot_pairs(fk.sample_posterior(lambda a, b: -((a - b) ** 2), prior, seed=1))
    """
    columns = {label: x.ravel() for label, x in _chosen(posterior, names).items()}
    labels, size = list(columns), len(columns)
    fig, axes = figure(size, size, height=min(1.2 + 1.5 * size, 7.6), squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(axes):
        x, y = columns[labels[column]], columns[labels[row]]
        if column > row:
            ax.set_visible(False)
        elif column == row:
            ax.hist(x, 30, color=COLOURS.estimate, alpha=0.7)
            ax.set_yticks([])
            ax.set_title(labels[row])
        else:
            shown = slice(None, None, -(-len(x) // _MOST_POINTS))
            ax.plot(x[shown], y[shown], ".", color=COLOURS.estimate, markersize=2.5, alpha=0.25)
            ax.tick_params(labelleft=column == 0)
        ax.set(xlabel=labels[column] * (row == size - 1), ylabel=labels[row] * (column == 0 < row))
    return fig


def plot_forecast(
    ax: Axes,
    forecast: Forecast | Summary,
    *,
    times: ArrayLike | None = None,
    component: int | str | None = None,
    **style: object,
) -> None:
    """Draw a fan chart: the median, and a band between each pair of opposite quantiles.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    forecast : Forecast or Summary
        A forecast, of which the observations are drawn if it has any, and otherwise the states. Or
        any summary with quantiles, such as ``forecast.states``.
    times : array_like, optional
        The positions along the axis. By default the times or dates of the model's `Data`, and
        without one the numbers of the steps.
    component : int or str, optional
        Which entry of a vector to draw, by its number or its name.
    **style
        ``color`` and ``label``.

    Examples
    --------
    >>> model = fk.models.StochasticVolatility([0.2, -1.1], rho=0.95, sigma=0.25, beta=0.5)
    >>> ahead = fk.forecast(model, fk.particle_filter(model, n_particles=1000), n_steps=10)
    >>> fig, ax = fd.figure()
    >>> fd.plot_forecast(ax, ahead)
    """
    labels, steps, observed = getattr(forecast, "_labels", Labels()), None, False
    if isinstance(forecast, Forecast):
        observed = forecast._observed is not None and component not in (labels.states or ())
        steps, forecast = forecast.times, forecast.observations if observed else forecast.states
    if not isinstance(forecast, Summary) or not forecast.quantiles:
        raise InputError("forecast must be a Forecast, or a Summary with quantiles")
    names = labels.columns if observed else labels.states
    curves = {
        level: _entry(q.reshape(len(q), -1), component, names)
        for level, q in sorted(forecast.quantiles.items())
    }
    x = np.arange(len(forecast.variance)) if steps is None else steps
    if times is not None or labels.timed:
        x = _positions(ax, labels, x) if times is None else np.asarray(times)
    look = styled(Line2D, style, color=COLOURS.estimate, label="median")
    levels = list(curves)
    for low, high in zip(levels[: len(levels) // 2], levels[::-1], strict=False):
        named = f"{high - low:.0%} band" if low == levels[0] else None
        plot_band(ax, x, curves[low], curves[high], color=look["color"], alpha=0.14, label=named)
    if len(levels) % 2:
        ax.plot(x, curves[levels[len(levels) // 2]], **look)
