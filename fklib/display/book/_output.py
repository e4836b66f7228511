"""Figures, tables and source code, as HTML that reads the same in a notebook and in the book."""

import base64
import inspect
import io
import re
import sys
from collections.abc import Callable, Iterable
from html import escape

import cloudpickle
from IPython.display import HTML, Code, display
from matplotlib.figure import Figure
from PIL.Image import Image

from fklib._core.progress import building_book
from fklib._core.report import html_table
from fklib.display.book._narrow import make_narrow, mend
from fklib.display.book._themes import Canvas, draw_ink, light_and_dark
from fklib.errors import InputError

_DPI = 170  # Sharp on a dense screen at the width of the page.
_PHONE = "screen and (max-width: 540px)"
_DARK = "(prefers-color-scheme: dark)"  # The book's figures.js makes this follow its own switch.


class _Picture(bytes):
    """A figure as WebP. In the book it also carries its other versions, best match first."""

    size: tuple[int, int]
    versions: dict[str, "_Picture"]  # By media query.
    stacked = False  # Whether the narrow version has its panels one above the other.


def _encode(image: Image, quality: int = 88) -> _Picture:
    buffer = io.BytesIO()
    image.save(buffer, "webp", quality=quality, method=0)
    picture = _Picture(buffer.getvalue())
    picture.size, picture.versions = image.size, {}
    return picture


def _for_the_book(fig: Figure) -> _Picture:
    """Draw copies of a figure, wide and narrow, each for the light theme and the dark one."""
    stored = cloudpickle.dumps(fig)
    wide, narrow = cloudpickle.loads(stored), cloudpickle.loads(stored)
    light, dark = light_and_dark(wide, draw_ink(wide, _DPI))
    narrow.set_dpi(_DPI)
    Canvas(narrow)  # Text is measured on it.
    stacked = make_narrow(narrow)
    ink = draw_ink(narrow, _DPI)
    if mend(narrow):
        ink = draw_ink(narrow, _DPI)
    small_light, small_dark = light_and_dark(narrow, ink)
    picture = _encode(light)
    picture.stacked = stacked
    picture.versions = {
        f"{_PHONE} and {_DARK}": _encode(small_dark, 80),
        _PHONE: _encode(small_light, 80),
        f"screen and {_DARK}": _encode(dark),
    }
    return picture


def render(fig: Figure) -> bytes:
    """Draw a figure as WebP, a third the size of PNG, and release it."""
    if not isinstance(fig, Figure):
        raise InputError(f"expected a Matplotlib figure, not {type(fig).__name__}")
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(fig)
    if building_book():
        return _for_the_book(fig)
    buffer = io.BytesIO()
    fig.savefig(buffer, format="webp", dpi=_DPI, pil_kwargs={"quality": 88, "method": 1})
    return buffer.getvalue()


def _embed(attribute: str, picture: bytes) -> str:
    """Give a picture's data, and its size if known, so that the page does not jump as it loads."""
    data = f'{attribute}="data:image/webp;base64,{base64.b64encode(picture).decode()}"'
    if isinstance(picture, _Picture):
        return f'{data} width="{picture.size[0]}" height="{picture.size[1]}"'
    return data


def image_tag(picture: bytes, alt: str, *, hidden: bool = False) -> str:
    """Embed a rendered figure. Whatever versions it has, the markup holds one ``img``."""
    attributes = 'style="width:100%;max-width:760px;height:auto"' + (" hidden" if hidden else "")
    image = f'<img {_embed("src", picture)} alt="{escape(alt)}" {attributes}>'
    if not isinstance(picture, _Picture):
        return image
    sources = "".join(
        f'<source media="{media}" {_embed("srcset", version)}>'
        for media, version in picture.versions.items()
    )
    kind = ' class="fk-stacked"' if picture.stacked else ""
    return f"<picture{kind}>{sources}{image}</picture>"


def with_maths(html: str) -> str:
    """Mark each $...$ in escaped text for MathJax."""
    return re.sub(r"\$([^$<>]+)\$", r'<span class="math">\\(\1\\)</span>', html)


def caption_tag(caption: str) -> str:
    """Lay out a caption."""
    return f"<figcaption>{with_maths(escape(caption))}</figcaption>"


def emit(html: str) -> None:
    """Display HTML in the current cell."""
    display(HTML(html))


def show(fig: Figure, *, caption: str, alt: str) -> None:
    """Display a figure with its caption.

    Parameters
    ----------
    fig : matplotlib.figure.Figure
        The figure.
    caption : str
        Plain text, with maths between dollar signs.
    alt : str
        What the picture shows, for a reader who cannot see it.

    Examples
    --------
    >>> fig, ax = fd.figure()
    >>> _ = ax.plot([0, 1, 4])
    >>> fd.show(fig, caption="The squares $n^2$.", alt="A rising curve.")
    <IPython...>
    """
    emit(f'<figure class="fk-figure">{image_tag(render(fig), alt)}{caption_tag(caption)}</figure>')


def show_table(
    rows: Iterable[Iterable[object]], *, header: Iterable[str], caption: str = ""
) -> None:
    """Display a table. Floats are rounded to five figures and an `Estimate` shows its error bar.

    Parameters
    ----------
    rows : iterable of iterables
        The first cell of each row is its label. Text may hold maths between dollar signs.
    header : iterable of str
        The column titles.
    caption : str, optional
        What the table shows.

    Examples
    --------
    >>> fd.show_table([["mean", fk.Estimate(0.51, 0.01), 0.5]], header=["", "estimate", "exact"])
    <IPython...>
    """
    cells = [[f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    emit(with_maths(html_table(cells, header=header, title=caption)))


def show_source(*functions: Callable[..., object]) -> None:
    """Display the source code of functions, as it is in the library.

    Parameters
    ----------
    *functions : callable
        The functions.

    Examples
    --------
    >>> fd.show_source(fk.pool)
    def pool(...
    """
    display(Code("\n\n".join(inspect.getsource(f) for f in functions), language="python"))


def quote(name: str, value: object, spec: str = "") -> None:
    """Hand a computed number to the book's prose, where ``{glue:text}`name``` inserts it.

    Parameters
    ----------
    name : str
        The key, unique within the page.
    value : object
        The number, or an `Estimate`.
    spec : str, optional
        A format specification, such as ``".2f"``.

    Examples
    --------
    >>> fd.quote("gain", 5.668, ".2f")
    gain = 5.67
    """
    text = format(value, spec)
    if building_book():
        # What myst_nb.glue emits, without the seconds that it takes to import Sphinx.
        # The book evaluates the text, so without quotes 2.00 would lose a zero.
        prefix = "application/papermill.record/"
        metadata = {"scrapbook": {"name": name, "mime_prefix": prefix}}
        display({f"{prefix}text/plain": repr(text)}, metadata=metadata, raw=True)
    else:
        print(f"{name} = {text}")
