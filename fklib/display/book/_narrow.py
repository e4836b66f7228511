"""Lay a figure out again for a phone: panels in one column, and the text at its full size."""

import re
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.offsetbox import VPacker
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from fklib._core.types import Floats

# In inches. On a screen of 390 pixels, this width shows 9-point text at 11 pixels.
WIDTH = 4.0
_MARGIN = 0.8  # What the ticks and the label of an axis take.
_COLOUR_BAR = 0.8
_PANEL_HEIGHT = 2.5
_WORD = re.compile(r"(?:\$[^$]*\$|\S)+")


def _inches(artist: Text | Legend) -> Floats:
    """Measure an artist's width and height."""
    return np.array(artist.get_window_extent().size) / artist.figure.dpi


def _wrap(text: Text, room: float, *, upright: bool = False) -> None:
    """Break a text into lines that fit, but never inside a formula."""
    if not text.get_text() or _inches(text)[int(upright)] <= room:
        return
    first, *words = _WORD.findall(text.get_text())
    for word in words:
        text.set_text(f"{first} {word}")
        first += (" " if _inches(text)[int(upright)] <= room else "\n") + word
    text.set_text(first)


def _reflow(legend: Legend, room: float, *, most: int | None = None) -> None:
    """Give a legend as many columns as fit. ``set_ncols`` has no effect once it is built."""
    body: Any = legend.get_children()[0].get_children()[1]
    columns = body.get_children()
    entries = [entry for column in columns for entry in column.get_children()]
    if not entries:
        return
    gap, most = columns[0].sep, most or len(columns)
    body.sep /= 2
    for text in legend.get_texts():
        _wrap(text, room - 0.55)
    for n_columns in range(most, 0, -1):
        shares = np.array_split(np.arange(len(entries)), n_columns)
        columns[:] = [VPacker(0, gap, children=[entries[k] for k in share]) for share in shares]
        for column in columns:
            column.set_figure(legend.figure)
        if _inches(legend)[0] <= room:
            return


def _lower_legend(ax: Axes, legend: Legend, *, tick_depth: float = 0.25) -> float:
    """Move a legend under its panel, where it hides nothing, and return the height it needs."""
    ticks = ax.xaxis.get_major_ticks(1)
    has_ticks = ax.axison and any(tick.label1.get_visible() for tick in ticks)
    depth = tick_depth * has_ticks + (_inches(ax.xaxis.label)[1] + 0.05 if ax.get_xlabel() else 0)
    legend.set_loc("upper right")
    below = ScaledTranslation(0, -depth, ax.figure.dpi_scale_trans)
    legend.set_bbox_to_anchor((1, 0), ax.transAxes + below)
    legend.borderaxespad = 0.2
    _reflow(legend, WIDTH - _MARGIN, most=len(legend.get_texts()))
    return _inches(legend)[1]


def _is_marginal(panels: list[Any]) -> bool:
    """Tell whether one of two panels is a strip that is read against the other's axis."""
    grid = panels[0].get_gridspec()
    ratios = grid.get_width_ratios()
    shared = panels[0].get_shared_y_axes().joined(panels[0], panels[-1])
    return grid.get_geometry() == (1, 2) and shared and max(ratios) >= 2 * min(ratios)


def _fitted_height(ax: Axes) -> float:
    """Return the height that a panel of fixed proportions needs, with its labels."""
    has_bar = any(other.get_label() == "<colorbar>" for other in ax.figure.axes)
    width = min(WIDTH - _MARGIN - _COLOUR_BAR * has_bar, 2.6 if len(ax.figure.axes) > 1 else WIDTH)
    labels = 0.3 * ax.axison + 0.25 * bool(ax.get_xlabel()) + 0.25 * bool(ax.get_title("left"))
    return min(float(ax.get_aspect()) * ax.get_data_ratio(), 1.5) * width + labels


def _stack(fig: Figure, panels: list[Any]) -> float:
    """Put the panels in one column, each with the labels that it shared, and return its height."""
    places = {
        ax: (ax.get_subplotspec().colspan[0], ax.get_subplotspec().rowspan[0]) for ax in panels
    }
    order = sorted(set(places.values()))  # Twin axes have one place.
    sharers = panels[0].get_shared_x_axes().get_siblings(panels[0])
    if len({places.get(ax, order[0])[1] for ax in sharers}) == 1:
        order.sort(key=lambda place: place[1])  # No column shares its ticks, so read by rows.
    height = min(fig.get_figheight() / panels[0].get_gridspec().nrows, _PANEL_HEIGHT)
    fixed = {places[ax]: _fitted_height(ax) for ax in panels if ax.get_aspect() != "auto"}
    heights = [fixed.get(place, height) for place in order]
    column = fig.add_gridspec(len(order), 1, height_ratios=heights)
    for ax in panels:
        ax.set_subplotspec(column[order.index(places[ax])])
        first = min(
            (other for other in panels if places[other][1] == places[ax][1]), key=places.__getitem__
        )
        if first is not ax and ax.get_shared_y_axes().joined(ax, first):
            ax.tick_params(labelleft=True)
            ax.set_ylabel(ax.get_ylabel() or first.get_ylabel())
    return sum(heights)


def make_narrow(fig: Figure) -> bool:
    """Rearrange a figure, in place, to be `WIDTH` inches wide. Tell whether it stacked panels."""
    panels: list[Any] = [
        ax for ax in fig.axes if ax.get_subplotspec() and ax.get_label() != "<colorbar>"
    ]
    if len({ax.get_gridspec() for ax in panels}) != 1 or fig.get_figwidth() <= WIDTH:
        return False  # Panels that were placed by hand, or in nested grids, are left as they are.
    before = {ax: ax.get_position(original=True).width * fig.get_figwidth() for ax in panels}
    if marginal := _is_marginal(panels):
        ratios = np.array(panels[0].get_gridspec().get_width_ratios(), float)
        panels[0].get_gridspec().set_width_ratios(np.maximum(ratios, ratios.max() / 2.4))
    if stacked := panels[0].get_gridspec().ncols > 1 and not marginal:
        height = _stack(fig, panels)
    elif len(panels) == 1 and panels[0].get_aspect() != "auto":
        height = _fitted_height(panels[0])
    else:
        height = fig.get_figheight() * (0.9 if len(panels) == 1 else 1)
    fig.set_size_inches(WIDTH, height)

    footer = 0.0
    for ax in panels:
        grid, place = ax.get_gridspec(), ax.get_subplotspec()
        across, down = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
        room = (WIDTH - _MARGIN) * across[place.colspan].sum() / across.sum()
        for text in (*_titles(ax), ax.xaxis.label):
            _wrap(text, room)
        _wrap(ax.yaxis.label, height * down[place.rowspan].sum() / down.sum() - 0.3, upright=True)
        if legend := ax.get_legend():
            anchored = legend.get_bbox_to_anchor().bounds != ax.bbox.bounds
            bulky = (_inches(legend) > (0.8 * room, 0.55)).any()
            if marginal and not footer:  # It is wider than the strip, and must not squeeze it.
                footer = _lower_legend(ax, legend) + 0.05
                legend.set_loc("lower center")
                legend.set_bbox_to_anchor((0.5, 0), fig.transFigure)
                legend.set_in_layout(False)
                height += footer
            elif not marginal and (anchored or bulky or room < 0.85 * before[ax]):
                height += _lower_legend(ax, legend)
    for legend in fig.legends:
        height -= _inches(legend)[1]
        _reflow(legend, WIDTH - 0.15)
        height += _inches(legend)[1]
    for text in fig.texts:
        _wrap(text, WIDTH - 0.2)
    fig.set_size_inches(WIDTH, height)
    rect = 0, footer / height, 1, 1 - footer / height
    fig.set_layout_engine("constrained", w_pad=0.04, hspace=0.04, rect=rect)
    return stacked


def _part_ticks(ax: Axes) -> bool:
    """Thin out or slant the tick labels if they collide, and tell whether they did."""
    low, high = sorted(ax.get_xlim())
    labels = [
        label
        for label in ax.get_xticklabels(which="both")
        if label.get_text() and low <= label.get_position()[0] <= high
    ]
    spans = sorted(tuple(label.get_window_extent().intervalx) for label in labels)
    crowded = any(left[1] + 0.02 * ax.figure.dpi > right[0] for left, right in pairwise(spans))
    if crowded and isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=max(len(labels) // 2, 2))
    elif crowded:
        for label in labels:
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
        if (legend := ax.get_legend()) and legend.get_window_extent().y1 < ax.bbox.y0:
            _lower_legend(ax, legend, tick_depth=0.15 + max(_inches(label)[1] for label in labels))
    return crowded


def _part_notes(ax: Axes) -> bool:
    """Make the notes in a panel smaller if any two collide, and tell whether they did."""
    notes = [text for text in ax.texts if text.get_text()]
    boxes = [Text.get_window_extent(text).padded(2) for text in notes]  # Without their arrows.
    crowded = any(first.overlaps(second) for first, second in combinations(boxes, 2))
    for text in notes if crowded else ():
        text.set_fontsize(min(float(text.get_fontsize()), 7.5))
    return crowded


def _titles(ax: Axes) -> list[Text]:
    return [text for text in ax.get_children() if isinstance(text, Text) and text not in ax.texts]


def mend(fig: Figure) -> bool:
    """Mend what only drawing shows: text that is cut off, or collides. Tell if there was any."""
    found = False
    for ax in fig.axes:
        for text in (*_titles(ax), ax.xaxis.label, ax.yaxis.label):
            if text.get_text():
                box, upright = text.get_window_extent(), text is ax.yaxis.label
                excess = max(
                    -box.min[int(upright)], np.subtract(box.max, fig.bbox.max)[int(upright)]
                )
                if excess > -2:
                    room = (box.size[int(upright)] - 2 * (excess + 3)) / fig.dpi
                    _wrap(text, room, upright=upright)
                found |= bool(excess > -2 or box.x0 < 0)  # Drawing again also refines the layout.
        found |= _part_notes(ax)
        if ax.name == "rectilinear" and ax.axison:
            found |= _part_ticks(ax)
    return found
