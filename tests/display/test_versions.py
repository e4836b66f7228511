"""The versions of a figure that the book serves to phones and in the dark theme."""

import colorsys
import io
from itertools import pairwise

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image

from fklib import display as fd
from fklib.display.book._narrow import WIDTH, make_narrow, mend
from fklib.display.book._output import image_tag, render
from fklib.display.book._themes import draw_ink, light_and_dark


@pytest.fixture(autouse=True)
def _style():
    with mpl.rc_context():
        fd.use_style()
        yield


def crowded():
    fig, axes = fd.figure(1, 3, sharey=True)
    for ax in axes:
        for k in range(4):
            ax.plot([0, 1], [0, k], label=f"the curve with a long name, number {k}")
    axes[0].set(
        ylabel="error", title="A title that is far too long for a phone, with $a + b$ in it"
    )
    axes[1].legend()
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return fig


def test_the_narrow_layout_stacks_the_panels_and_keeps_all_text_inside():
    fig = crowded()
    assert make_narrow(fig)
    draw_ink(fig, 100)
    assert fig.get_figwidth() == WIDTH
    assert all(ax.get_ylabel() == "error" and ax.get_yticklabels() for ax in fig.axes)
    boxes = [part.get_tightbbox() for part in (*fig.axes, *fig.legends)]
    assert all(above.y0 >= below.y1 for above, below in pairwise(boxes))
    assert all(0 <= box.x0 < box.x1 <= fig.bbox.x1 for box in boxes)
    assert not fig.axes[1].get_legend().get_window_extent().overlaps(fig.axes[1].bbox)
    assert "$a + b$" in fig.axes[0].get_title("left")
    assert (
        len(fig.legends[0].findobj(lambda t: isinstance(t, Text) and "curve" in t.get_text())) == 4
    )


@pytest.mark.parametrize(("sharex", "order"), [(False, [0, 1, 2, 3]), ("col", [0, 2, 1, 3])])
def test_a_grid_is_stacked_by_rows_unless_its_columns_share_their_ticks(sharex, order):
    fig, axes = fd.figure(2, 2, sharex=sharex)
    make_narrow(fig)
    assert [ax.get_subplotspec().rowspan[0] for ax in axes.flat] == order


def test_a_marginal_strip_stays_beside_its_panel():
    fig, (main, strip) = fd.figure(1, 2, width_ratios=[4, 1], sharey=True)
    strip.plot([0, 1], label="a label that is much wider than the strip")
    strip.legend()
    assert not make_narrow(fig)
    draw_ink(fig, 100)
    assert main.bbox.y0 == strip.bbox.y0 > strip.get_legend().get_window_extent().y1
    assert main.bbox.width + strip.bbox.width > 0.7 * fig.bbox.width


@pytest.mark.parametrize(("name", "collides"), [("a", False), ("multinomial", True)])
def test_only_ticks_that_collide_are_slanted(name, collides):
    fig, ax = fd.figure()
    ax.set_xticks(range(7), [name] * 7)
    make_narrow(fig)
    draw_ink(fig, 100)
    assert mend(fig) == collides


def test_notes_that_collide_are_made_smaller():
    fig, ax = fd.figure()
    notes = [ax.text(x, 0.5, "roulette", ha="center") for x in (0.4, 0.53)]
    make_narrow(fig)
    draw_ink(fig, 100)
    assert mend(fig)
    assert not notes[0].get_window_extent().overlaps(notes[1].get_window_extent())


def test_dark_paper_keeps_the_hues_and_the_colour_maps():
    colours = [*(fd.COLOURS[k] for k in range(6)), fd.COLOURS.exact]
    fig, (bars, picture) = fd.figure(1, 2)
    bars.bar(range(7), 1, color=colours)
    picture.imshow([[0, 1]], cmap="gray", aspect="auto")
    picture.grid(False)
    _, dark = light_and_dark(fig, draw_ink(fig, 100))

    def at(ax, *point):
        x, y = ax.transData.transform(point)
        return np.array(dark.getpixel((int(x), int(dark.height - y)))) / 255

    for k, colour in enumerate(colours[:6]):
        hue = colorsys.rgb_to_hsv(*to_rgb(colour))[0]
        assert colorsys.rgb_to_hsv(*at(bars, k, 0.5))[0] == pytest.approx(hue, abs=0.01)
    assert at(bars, 0, 0.5).sum() < at(bars, 5, 0.5).sum()  # Sky is still the paler blue.
    assert at(bars, 6, 0.5).min() > 0.8
    assert at(picture, 0, 0).max() == 0 < 0.7 < at(picture, 1, 0).min()
    assert max(dark.getpixel((0, 0))) < 40


@pytest.mark.parametrize(("static", "n_sources"), [("", 0), ("1", 3)])
def test_rendering_gives_one_image_and_leaves_the_figure_alone(monkeypatch, static, n_sources):
    monkeypatch.setenv("FKLIB_STATIC", static)
    fig = crowded()
    fig.axes[0].xaxis.set_major_formatter(lambda x, _: f"{x:.0%}")
    picture = render(fig)
    assert Image.open(io.BytesIO(picture)).format == "WEBP"
    assert (fig.get_figwidth(), fig.axes[1].get_ylabel()) == (7.6, "")
    tag = image_tag(picture, "alt", hidden=True)
    assert (tag.count("<img"), tag.count("<source"), tag.count(" hidden>")) == (1, n_sources, 1)


def test_the_light_picture_is_matplotlibs_own_at_every_resolution():
    for dpi in (50, 80):  # A text that was measured at one must not serve the other.
        own, ours = crowded(), crowded()
        own.set_dpi(dpi)
        (canvas := FigureCanvasAgg(own)).draw()
        light, _ = light_and_dark(ours, draw_ink(ours, dpi))
        gap = np.asarray(light, int) - np.asarray(canvas.buffer_rgba())[..., :3]
        assert np.abs(gap).max() <= 4  # Rounding, where translucent layers overlap.
