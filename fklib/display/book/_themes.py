"""Put one drawing on light paper and on dark paper.

Inverting a picture would turn orange to brown and swap blue with sky blue, and captions name
those colours. So only the greys are inverted, and colour maps are left as they are.
"""

from functools import cache, lru_cache
from typing import Literal

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from PIL import Image, ImageFilter

from fklib._core.types import Array

_DARK_PAPER = (18, 18, 18)  # The background of the book's dark theme.
_DIMMING = 0.8  # Of a panel that keeps its white paper.
_LEAST_LUMA = 0.5  # A darker colour is mixed with white, to stand out from the dark paper.
_Kind = bool | Literal["TeX"]  # Whether a text is a formula.
_ruler = cache(lambda dpi: RendererAgg(1, 1, dpi))


@lru_cache(maxsize=4096)
def _extent(dpi: float, text: str, font: FontProperties, kind: _Kind) -> tuple[float, float, float]:
    return _ruler(dpi).get_text_width_height_descent(text, font, kind)


class Canvas(FigureCanvasAgg):
    """A canvas that shares measured texts and parsed formulas with every version and frame."""

    def get_renderer(self) -> RendererAgg:
        renderer, dpi = super().get_renderer(), self.figure.dpi
        vars(renderer).update(
            mathtext_parser=_ruler(dpi).mathtext_parser,
            get_text_width_height_descent=lambda s, prop, ismath: _extent(
                dpi, s, prop.copy(), ismath
            ),
        )
        return renderer


@cache
def _dark_inks() -> ImageFilter.Color3DLUT:
    """Tabulate the ink that replaces each colour on dark paper."""
    steps = np.linspace(0, 1, 33)
    rgb = np.stack(np.meshgrid(steps, steps, steps, indexing="ij")[::-1], axis=-1)
    high, low = rgb.max(axis=-1, keepdims=True), rgb.min(axis=-1, keepdims=True)
    paper = np.array(_DARK_PAPER) / 255
    inverted = paper + (0.92 - paper) * np.clip(rgb + 1 - high - low, 0, 1) ** 0.8
    luma = (rgb @ [0.2126, 0.7152, 0.0722])[..., None]
    lifted = 1 - (1 - rgb) * (1 - _LEAST_LUMA) / (1 - np.minimum(luma, _LEAST_LUMA))
    colourful = np.clip((high - low - 0.12) / 0.18, 0, 1)
    colourful *= np.clip((0.63 - low) / 0.13, 0, 1)  # A pale tint is mostly paper.
    table = inverted + colourful * (lifted - inverted)
    return ImageFilter.Color3DLUT(len(steps), table.astype(np.float32).ravel())


def draw_ink(fig: Figure, dpi: float) -> Array:
    """Draw a figure without its white paper, which it loses for good."""
    for paper in (fig.patch, *(ax.patch for ax in fig.axes)):
        if same_color(paper.get_facecolor(), "white"):
            paper.set_facecolor("none")
    fig.set_dpi(dpi)
    canvas = Canvas(fig)
    canvas.draw()  # Once: ``savefig`` would draw it twice.
    return np.asarray(canvas.buffer_rgba())


def _on(paper: tuple[int, int, int], marks: Image.Image, inked: Array) -> Image.Image:
    """Blend a row of marks with the paper, and put each back in its place."""
    row = Image.new("RGB", marks.size, paper)
    row.paste(marks, mask=marks)
    sheet = np.full(inked.shape, np.array([*paper, 255], np.uint8).view(np.uint32))
    sheet[inked] = np.frombuffer(row.tobytes("raw", "RGBX"), np.uint32)
    return Image.frombytes("RGB", inked.shape[::-1], sheet.data, "raw", "RGBX")


def light_and_dark(fig: Figure, ink: Array) -> tuple[Image.Image, Image.Image]:
    """Return the two pictures of a figure that `draw_ink` has drawn."""
    inked = ink[..., 3] > 0  # Most of a figure is bare paper, which needs no work.
    pixels = ink.view(np.uint32)[..., 0][inked]
    marks = Image.frombytes("RGBA", (len(pixels), 1), pixels.data)
    light = _on((255, 255, 255), marks, inked)
    dark = _on(_DARK_PAPER, marks.filter(_dark_inks()), inked)
    for ax in fig.axes:
        if ax.images or any(layer.get_array() is not None for layer in ax.collections):
            left, bottom, right, top = map(round, ax.bbox.extents)
            box = left, light.height - top, right, light.height - bottom
            dark.paste(light.crop(box).point(lambda level: round(_DIMMING * level)), box)
    return light, dark
