"""The book's one plot style."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler


@dataclass(frozen=True)
class _Colours:
    """The colour-blind-safe palette of Okabe and Ito, with three fixed roles."""

    blue: str = "#0072B2"
    orange: str = "#E69F00"
    green: str = "#009E73"
    red: str = "#D55E00"
    purple: str = "#CC79A7"
    sky: str = "#56B4E9"
    estimate: str = blue
    exact: str = "#1A1A1A"
    data: str = "#8A8F98"

    def __getitem__(self, index: int) -> str:
        return (self.blue, self.orange, self.green, self.red, self.purple, self.sky)[index]


#: The palette: ``blue``, ``orange``, ``green``, ``red``, ``purple`` and ``sky``, also by index,
#: and the roles ``estimate``, ``exact`` and ``data``.
COLOURS = _Colours()
_INK, _WIDTH = "#333842", 7.6

_STYLE: dict[Any, Any] = {
    "figure.figsize": (_WIDTH, 3.2),
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.facecolor": "white",  # Opaque, so that it is legible in a dark notebook too.
    "font.size": 10,
    "text.color": _INK,
    "mathtext.fontset": "dejavusans",
    "axes.prop_cycle": cycler(color=[COLOURS[k] for k in range(6)]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9AA0A8",
    "axes.labelcolor": _INK,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.xmargin": 0.02,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "grid.color": _INK,
    "grid.alpha": 0.09,  # Not an opaque grey, which would show through bands on dark paper.
    "xtick.color": "#9AA0A8",
    "ytick.color": "#9AA0A8",
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.fontsize": 9,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "image.cmap": "cividis",
}


def styled(kind: type[Artist], style: Mapping[str, object], **defaults: object) -> dict[str, Any]:
    """Lay a user's style over our defaults, whether it says ``linewidth`` or ``lw``."""
    return defaults | normalize_kwargs(dict(style), kind)


def use_style() -> None:
    """Give every later Matplotlib figure the book's style.

    Examples
    --------
    >>> fd.use_style()
    """
    mpl.rcParams.update(_STYLE)


def figure(n_rows: int = 1, n_columns: int = 1, *, height: float = 3.2, **options: Any) -> Any:
    """Make a figure as wide as the book's page, which appears only when passed to `show`.

    Parameters
    ----------
    n_rows, n_columns : int, optional
        The grid of panels.
    height : float, optional
        In inches.
    **options
        Passed to ``Figure.subplots``.

    Returns
    -------
    figure, axes
        As from ``matplotlib.pyplot.subplots``.

    Examples
    --------
    >>> fig, (left, right) = fd.figure(1, 2, sharey=True)
    """
    fig = Figure(figsize=(_WIDTH, height), layout="constrained")
    return fig, fig.subplots(n_rows, n_columns, **options)
