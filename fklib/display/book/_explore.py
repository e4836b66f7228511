"""A slider over a figure, in a live notebook and in static HTML."""

from collections.abc import Callable, Iterable
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from IPython.display import display
from matplotlib.figure import Figure

from fklib._core.inputs import Seed, as_count, as_seed_sequence
from fklib._core.progress import building_book
from fklib.display.book._controls import choice, choose_scale, name_of, panel, seed_box, slider
from fklib.display.book._output import caption_tag, emit, image_tag, render, with_maths
from fklib.display.book._snapshot import snapshot
from fklib.errors import InputError

if TYPE_CHECKING:
    from ipywidgets import Widget

# Inline, so that the slider works in any page that the output is copied to.
_ON_INPUT = (
    "const f=this.closest('figure'),k=+this.value,names=f.querySelectorAll('output span');"
    "f.querySelectorAll('img').forEach((m,i)=>{m.hidden=names[i].hidden=i!==k});"
    "this.setAttribute('aria-valuetext',names[k].textContent)"
)


def _static(frames: list[bytes], names: list[str], first: int, label: str, alt: str) -> str:
    shown = "".join(
        f"<span{'' if i == first else ' hidden'}>{escape(name)}</span>"
        for i, name in enumerate(names)
    )
    control = (
        f'<label class="fk-slider"><span>{with_maths(escape(label))}</span>'
        f'<input type="range" min="0" max="{len(frames) - 1}" value="{first}" autocomplete="off" '
        f'aria-valuetext="{escape(names[first])}" oninput="{_ON_INPUT}">'
        f"<output>{shown}</output></label>"
    )
    images = (
        image_tag(frame, f"{alt} ({label}: {name})", hidden=i != first)
        for i, (frame, name) in enumerate(zip(frames, names, strict=True))
    )
    return control + "".join(images)


def _flip_book(frames: list[bytes], values: list[float | str], first: int, label: str) -> "Widget":
    import ipywidgets

    control = choice(values, first, label)
    image = ipywidgets.Image(value=frames[first], format="webp", layout={"max_width": "760px"})
    control.observe(lambda change: setattr(image, "value", frames[change["new"]]), "value")
    return ipywidgets.VBox([control, image])


def _numbered_seed(root: np.random.SeedSequence, number: int) -> np.random.SeedSequence:
    """Return a fresh copy of the root for 0, and otherwise a seed that it would never spawn."""
    if number == 0:
        return as_seed_sequence(root)
    return np.random.SeedSequence([*root.generate_state(4).tolist(), number])


def _particle_range(n_particles: int, n_range: tuple[int, int] | None) -> list[int]:
    if n_range is None:
        return [min(n_particles, max(2, n_particles // 10)), 10 * n_particles]
    ends = [as_count(end, "n_range") for end in n_range] if np.ndim(n_range) == 1 else []
    if len(ends) != 2 or ends[0] == ends[1] or not ends[0] <= n_particles <= ends[1]:
        raise InputError(f"n_range must be (fewest, most) around {n_particles}, not {n_range!r}")
    return ends


def explore(
    draw: Callable[..., Figure],
    values: Iterable[Any],
    *,
    label: str,
    caption: str,
    alt: str,
    start: float | str | None = None,
    n_particles: int | None = None,
    n_range: tuple[int, int] | None = None,
    seed: Seed = None,
    scale: str | None = None,
) -> None:
    """Display a figure with controls: ipywidgets under a kernel, plain HTML in the built book.

    Given any of ``n_particles``, ``seed`` and ``scale``, the widget computes. Its slider covers
    the whole range of the values, and ``draw`` runs again whenever a control is let go. An error in
    the first picture stops the cell, and a later one is shown in place of the picture. The widget
    keeps its own copy of ``draw`` and of what it uses, so later cells may reuse any name.

    Given none of them, and always in the built book, one frame is drawn at once for each value,
    and ``draw`` sees no other.

    Parameters
    ----------
    draw : callable
        Maps one value to a Matplotlib figure. It also gets the keywords ``n_particles`` and
        ``seed``, if they are given here. Fixed axis limits make the change easy to see.
    values : iterable of numbers or str
        The frames to draw in advance, and the range of the slider. If all are integers, so is
        every value that ``draw`` gets. Infinity becomes a box to tick.
    label : str
        What the slider changes.
    caption, alt : str
        As for `show`.
    start : optional
        The value shown at first. By default, the first.
    n_particles : int, optional
        Adds a slider for the number of particles, which starts here.
    n_range : (int, int), optional
        The ends of that slider. By default, a tenth of ``n_particles`` and ten times it.
    seed : int, SeedSequence or Generator, optional
        Adds a box of numbered seeds, of which this is number 0. ``draw`` gets a ``SeedSequence``.
    scale : {"linear", "log", "choice"}, optional
        How the slider moves; ``"choice"`` offers only the values. By default text is a choice, and
        numbers get the scale that suits their spacing.

    Examples
    --------
    >>> def draw(power, n_particles, seed):
    ...     fig, ax = fd.figure()
    ...     ax.hist(np.random.default_rng(seed).random(n_particles) ** power)
    ...     return fig
    >>> fd.explore(
    ...     draw,
    ...     [0.5, 1.0, 2.0],
    ...     n_particles=1000,
    ...     seed=fd.seeded(1),
    ...     label="power",
    ...     caption="Powers of $N$ uniform draws.",
    ...     alt="A histogram",
    ... )
    VBox...
    """
    values = list(values)
    if len(values) < 2:
        raise InputError("values must hold at least two positions for the slider")
    if start is not None and start not in values:
        raise InputError(f"start={start!r} is not among the values")
    if n_range is not None and n_particles is None:
        raise InputError("n_range needs n_particles, where its slider starts")
    first = 0 if start is None else values.index(start)
    computes = not (n_particles is None and seed is None and scale is None)
    scale = choose_scale(values, scale)
    if n_particles is not None:
        n_particles = as_count(n_particles, "n_particles")
        sizes = _particle_range(n_particles, n_range)
    seed_of = None if seed is None else partial(_numbered_seed, as_seed_sequence(seed))

    if computes:  # The book builds the live parts too, so that its one run tests them.
        controls = {"value": slider(values, values[first], label, scale)}
        if n_particles is not None:
            spacing = "log" if sizes[1] > 100 else "linear"
            controls["n_particles"] = slider(sizes, n_particles, "particles N", spacing)
        if seed_of:
            controls["seed"] = seed_box(seed_of)
        own = draw = snapshot(draw)
        if not building_book():
            display(panel(lambda value, **settings: render(own(value, **settings)), controls))
            emit(caption_tag(caption))
            return

    if n_particles is not None:
        draw = partial(draw, n_particles=n_particles)
        caption += f" Here $N = {n_particles:,}$.".replace(",", "{,}")
    frames = [render(draw(v, seed=seed_of(0)) if seed_of else draw(v)) for v in values]
    if building_book():
        body = _static(frames, [name_of(value) for value in values], first, label, alt)
        emit(f'<figure class="fk-figure fk-explore">{body}{caption_tag(caption)}</figure>')
    else:
        display(_flip_book(frames, values, first, label))
        emit(caption_tag(caption))
