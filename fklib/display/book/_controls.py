"""The ipywidgets that rerun an experiment under a kernel."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from fklib.errors import InputError

if TYPE_CHECKING:
    from ipywidgets import Widget

_POSITIONS = 200  # About one for every two pixels of a slider.


@dataclass(frozen=True)
class Control:
    """Some widgets, and the way from their values to one argument of the experiment."""

    widgets: list["Widget"]
    convert: Callable[..., object]

    def read(self) -> object:
        """Return the argument that the widgets now stand for."""
        return self.convert(*(widget.value for widget in self.widgets))


def name_of(value: float | str) -> str:
    """Write a slider's value."""
    if isinstance(value, str):
        return value
    if value == np.inf:
        return "∞"
    return f"{int(value):,}" if float(value).is_integer() else f"{value:.4g}"


def choose_scale(values: Sequence[float | str], scale: str | None) -> str:
    """Check a slider's scale, or find the one on which its values are most evenly spaced."""
    if scale not in (None, "linear", "log", "choice"):
        raise InputError(f"scale must be 'linear', 'log' or 'choice', not {scale!r}")
    numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
    points = np.unique([float(v) for v in values if v != np.inf] if numbers else [])
    if scale == "choice" or len(points) < 2 or not np.isfinite(points).all():
        if scale in ("linear", "log"):
            raise InputError(f"scale={scale!r} needs numbers, of which two are finite and unequal")
        return "choice"
    if points[0] <= 0:
        if scale == "log":
            raise InputError("scale='log' needs positive values")
        return "linear"
    linear, log = (np.diff(x).max() / np.ptp(x) for x in (points, np.log(points)))
    return scale or ("log" if log < linear and points[-1] >= 8 * points[0] else "linear")


def _look(label: str) -> dict[str, object]:
    return {
        "description": label,
        "style": {"description_width": "initial"},
        "layout": {"width": "100%", "max_width": "560px"},
    }


def choice(values: Sequence[float | str], first: int, label: str, **options: object) -> "Widget":
    """Make a slider over the indices of some values."""
    import ipywidgets

    names = [(name_of(value), index) for index, value in enumerate(values)]
    return ipywidgets.SelectionSlider(options=names, value=first, **_look(label), **options)


def slider(values: Sequence[float], start: float, label: str, scale: str) -> Control:
    """Make a slider over the range of some values, which reports when it is let go."""
    import ipywidgets

    if scale == "choice":
        widget = choice(values, values.index(start), label, continuous_update=False)
        return Control([widget], values.__getitem__)
    if np.inf in values:
        finite = [value for value in values if value != np.inf]
        part = slider(finite, min(start, max(finite)), label, scale)
        box = ipywidgets.Checkbox(bool(start == np.inf), description="infinite", indent=False)
        ipywidgets.dlink((box, "value"), (part.widgets[0], "disabled"))
        return Control([*part.widgets, box], lambda x, on: np.inf if on else part.convert(x))
    low, high = float(min(values)), float(max(values))
    whole = all(isinstance(value, Integral) for value in values)
    options = {"value": start, "continuous_update": False, **_look(label)}
    if scale == "log":
        ends = np.log10([low, high])
        step, digits = np.ptp(ends) / _POSITIONS, ".0f" if whole else ".3g"
        widget = ipywidgets.FloatLogSlider(
            min=ends[0], max=ends[1], step=step, readout_format=digits, **options
        )
    elif whole:
        widget = ipywidgets.IntSlider(min=low, max=high, **options)
    else:
        step = 10 ** np.floor(np.log10(2 * (high - low) / _POSITIONS))
        digits = f".{max(0, -round(np.log10(step)))}f"
        widget = ipywidgets.FloatSlider(
            min=low, max=high, step=step, readout_format=digits, **options
        )

    def convert(position: float) -> float:
        tidy = float(f"{position:.12g}")  # Steps and powers of ten leave rounding errors.
        inside = min(max(tidy, low), high)
        return round(inside) if whole else inside

    return Control([widget], convert)


def seed_box(seed_of: Callable[[int], np.random.SeedSequence]) -> Control:
    """Make a box for the number of a seed."""
    import ipywidgets

    look = _look("seed") | {"layout": {"width": "150px"}}
    return Control([ipywidgets.BoundedIntText(0, min=0, max=2**31 - 1, **look)], seed_of)


def panel(picture: Callable[..., bytes], controls: dict[str, Control]) -> "Widget":
    """Lay out controls above a picture, which is made again whenever one of them changes."""
    import ipywidgets

    def current() -> bytes:
        return picture(**{name: control.read() for name, control in controls.items()})

    # Outside any callback, so that an error here stops the cell.
    image = ipywidgets.Image(value=current(), format="webp", layout={"max_width": "760px"})
    status, fault = ipywidgets.Label(), ipywidgets.HTML()

    def redraw(_: object) -> None:
        status.value = "Running…"
        try:
            image.value = current()
        except (Exception, KeyboardInterrupt):
            # The old picture would pass for the answer to the new settings.
            image.layout.display = "none"
            report = escape(traceback.format_exc())
            fault.value = f'<pre role="alert" style="line-height:1.3">{report}</pre>'
        else:
            image.layout.display, fault.value = None, ""
        status.value = ""

    for control in controls.values():
        for widget in control.widgets:
            widget.observe(redraw, "value")
    rows = [w for name, control in controls.items() if name != "seed" for w in control.widgets]
    width = max(len(row.description) for row in rows)
    for row in rows:  # So that the sliders line up.
        row.style.description_width = f"{width}ch"
    last_row = [status]
    if "seed" in controls:
        box, button = controls["seed"].widgets[0], ipywidgets.Button(description="New seed")
        button.on_click(lambda _: setattr(box, "value", (box.value + 1) % (box.max + 1)))
        last_row = [box, button, status]
    return ipywidgets.VBox([*rows, ipywidgets.HBox(last_row), fault, image])
