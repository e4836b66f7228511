import numpy as np
import pytest

import fklib as fk
from fklib import display as fd
from fklib.display.book import _explore, _output


@pytest.fixture
def shown(monkeypatch):
    outputs = []
    for module in (_output, _explore):
        monkeypatch.setattr(module, "display", outputs.append)
    return outputs


def draw(slope):
    fig, ax = fd.figure(height=1)
    ax.plot([0, 1], [0, 1 / slope])
    return fig


def test_check_passes_and_escapes_its_label(shown):
    fd.check(fk.Estimate(1.04, 0.01), 1, max_error=0.02, label="<b>x</b>")
    assert "&lt;b&gt;" in shown[0].data
    assert "4.0 standard errors" in shown[0].data


@pytest.mark.parametrize(
    "estimate",
    [
        fk.Estimate(1.05, 0.01),
        fk.Estimate(1.0, 0.03),
        fk.Estimate(1.0, np.nan),
        fk.Estimate(np.nan, 0.01),
        fk.Estimate(1.0001, 0.0),
        fk.Estimate([1.0, 0.9], [0.01, 0.01]),
    ],
)
@pytest.mark.parametrize("limit", ["max_error", "max_relative_error"])
def test_check_can_fail(estimate, limit):
    with pytest.raises(AssertionError, match="claim"):
        fd.check(estimate, 1, label="claim", **{limit: 0.02})


def test_check_needs_a_limit_on_the_error():
    with pytest.raises(fk.InputError, match="cannot fail"):
        fd.check(fk.Estimate(1, 100), 1, label="claim")


def test_the_other_checks_can_fail():
    for value in (2e-20, np.nan, []):
        with pytest.raises(AssertionError):
            fd.check_close(value, 1e-20, label="claim")
    for condition in ([True, False], np.array([], bool)):
        with pytest.raises(AssertionError):
            fd.check_that(condition, label="claim")


def test_the_live_slider_changes_its_picture(shown, monkeypatch):
    monkeypatch.delenv("FKLIB_STATIC", raising=False)
    fd.explore(draw, [1, 2], label="slope", caption="c", alt="a")
    slider, image = shown[0].children
    before = bytes(image.value)
    slider.index = 1
    assert bytes(image.value) != before


@pytest.mark.parametrize("static", ["", "1"])
def test_an_error_in_any_frame_is_raised(shown, monkeypatch, static):
    monkeypatch.setenv("FKLIB_STATIC", static)
    with pytest.raises(ZeroDivisionError):
        fd.explore(draw, [1, 0], label="slope", caption="c", alt="a")


def test_labels_stay_text(shown, monkeypatch):
    monkeypatch.setenv("FKLIB_STATIC", "1")
    evil = '"><script>$<script>$'
    fd.explore(lambda name: draw(len(name)), ["a", evil], label=evil, caption=evil, alt=evil)
    fd.show_table([[evil, evil]], header=[evil, evil], caption=evil)
    assert not any("<script>" in output.data for output in shown)


def test_the_environment_reseeds_and_rescales(monkeypatch):
    states = set()
    for root in ("1", "2"):
        monkeypatch.setenv("FKLIB_SEED", root)
        states |= {int(fd.seeded(*stream).generate_state(1)[0]) for stream in [(1,), (2,), (1, 0)]}
    assert len(states) == 6
    monkeypatch.setenv("FKLIB_SCALE", "paper")
    assert fd.scaled(10, paper=1000) == 1000
    monkeypatch.setenv("FKLIB_SCALE", "papre")
    with pytest.raises(fk.InputError, match="FKLIB_SCALE"):
        fd.scaled(10, paper=1000)


def test_a_group_of_checks_is_one_line_and_still_fails(monkeypatch):
    shown = []
    monkeypatch.setattr("fklib.display.book._check.emit", shown.append)
    with fd.check_group("Both"):
        fd.check_close(1.0, 1.0, label="First")
        fd.check_that(True, label="Second")
    assert len(shown) == 1
    assert all(word in shown[0] for word in ("Both", "First", "Second"))
    with pytest.raises(AssertionError, match="Third"), fd.check_group("Fails"):
        fd.check_that(False, label="Third")
    with pytest.raises(AssertionError, match="nothing was checked"), fd.check_group("Empty"):
        pass
    fd.check_that(True, label="Alone")
    assert len(shown) == 2


def test_a_style_may_use_matplotlibs_short_names():
    model = fk.models.StochasticVolatility([0.2, -1.1], rho=0.95, sigma=0.25, beta=0.5)
    run = fk.particle_filter(model, n_particles=50, keep_history=True, seed=1)
    _, (exact, band, tree, fan) = fd.figure(1, 4)
    fd.plot_exact(exact, 1, c="red", ls=":", lw=3)
    fd.plot_band(band, [0, 1], [0, 0], [1, 1], lw=3)
    fd.plot_genealogy(tree, run, dead_ends=False, lw=3)
    fd.plot_forecast(fan, fk.forecast(model, run, n_steps=2, seed=2), c="red", lw=3)
    for line in (*exact.lines, *fan.lines):
        assert (line.get_color(), line.get_linewidth()) == ("red", 3)
    assert band.collections[0].get_linewidth() == tree.collections[0].get_linewidth() == 3
