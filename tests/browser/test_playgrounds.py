"""Check the numbers of the simulations of the pages, from file:// and without a built book.

Means over independent runs must lie within five standard errors of `fklib.exact`. A filter's means
are biased, so each is first multiplied by its evidence over the exact one, which removes the bias.
"""

import json
import re

import numpy as np
import pytest

import fklib as fk
from tests.support import ROOT, assert_agrees, rng_for, sampled

FOLDER = ROOT / "book/_static/playgrounds"
NAMES = sorted(path.stem for path in FOLDER.glob("views/*.js"))
SCHEMES = ["multinomial", "residual", "stratified", "systematic"]
Y = np.sin(np.arange(41) / 3)  # Mild data, for which the evidence has light tails.
REPEAT = """([name, parameters, edits, seeds]) => JSON.stringify(seeds.map(
    seed => (%s)(Playground.views[name].run(parameters, seed, edits))
))"""
# For each row of the final table: whether it has a caveat, its estimate and its exact value.
TABLE = """r => Playground.views["%s"].readout(r, r.last).map(
    row => [row.doubtful, row.estimate, row.exact]
)"""


@pytest.fixture(scope="module")
def tab(browser, tmp_path_factory):
    """One page with every simulation, shared because these tests only compute."""
    path = tmp_path_factory.mktemp("playgrounds") / "page.html"
    roots = "".join(f'<div data-playground="{name}" hidden></div>' for name in NAMES)
    path.write_text(
        f'<meta charset="utf-8"><script src="{FOLDER.as_uri()}/load.js"></script>{roots}'
    )
    with browser.new_page(reduced_motion="reduce", offline=True) as page:
        page.goto(path.as_uri(), timeout=120_000)
        page.evaluate("Playground.ready")
        yield page


@pytest.fixture
def each_run(tab):
    """Give a function that runs an algorithm many times, and picks something from each run."""

    def each_run(name, parameters, pick, n_runs, edits=()):
        seeds = rng_for(NAMES.index(name)).integers(2**31, size=n_runs).tolist()
        arguments = [name, parameters, [float(value) for value in edits], seeds]
        return json.loads(tab.evaluate(REPEAT % pick, arguments))

    return each_run


@pytest.fixture
def repeat(each_run):
    """The same, for numbers: the last axis is that of the runs."""
    return lambda *arguments: np.array(each_run(*arguments), float).T


def assert_mean(samples, exact, max_error):
    """Assert agreement within five standard errors, which are small enough to matter."""
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - exact) <= 5 * error <= 5 * max_error


def gaussian(y, noise, rho=0.9, sigma=0.5, start=0):
    return fk.models.LinearGaussian(
        y,
        transition=rho,
        transition_cov=sigma**2,
        observation=1,
        observation_cov=noise**2,
        initial_mean=start,
        initial_cov=1,
    )


def test_filter(repeat):
    exact = fk.exact.kalman(gaussian(Y[:36], 0.7))
    pick = "r => [r.generations[35], r.exact[35]].flatMap(g => [g.mean, g.logEvidence])"
    mean, log_z, *shown = repeat("filter", {"particles": 200, "noise": 0.7}, pick, 400, Y)
    np.testing.assert_allclose(shown[0], exact.means[-1])
    np.testing.assert_allclose(shown[1], exact.log_evidence)
    ratio = np.exp(log_z - exact.log_evidence)
    assert_mean(ratio, 1, 0.03)
    assert_mean(ratio * (mean - exact.means[-1]), 0, 0.004)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sample(2)
def test_genealogy(repeat, scheme):
    model = gaussian(Y[:11], 1)
    origin = fk.exact.kalman_smoother(model).means[0]
    pick = "r => [r.origins[10], r.generations[10].logEvidence, r.exact[10].origin]"
    parameters = {"particles": 48, "noise": 1, "scheme": scheme}
    estimate, log_z, shown = repeat("genealogy", parameters, pick, 800, Y)
    np.testing.assert_allclose(shown, origin)
    ratio = np.exp(log_z - fk.exact.kalman(model).log_evidence)
    assert_mean(ratio, 1, 0.02)
    assert_mean(ratio * (estimate - origin), 0, 0.015)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("filter", {"particles": 50, "noise": 0.7}),
        ("genealogy", {"particles": 32, "noise": 2, "scheme": "systematic"}),
        ("forgetting", {"particles": 20, "rho": 0.95, "noise": 2}),
    ],
)
@pytest.mark.sample(2)
def test_the_error_bars_in_a_table_are_the_standard_deviation_of_its_estimates(
    repeat, name, parameters
):
    pick = f"""r => Playground.views.{name}.readout(r, 30).flatMap(
        row => row.estimate.replace("−", "-").split(" ± ").map(Number)
    )"""
    results = repeat(name, parameters, pick, 200, Y)
    assert len(results) == 4
    for value, error in zip(results[::2], results[1::2], strict=True):
        variance = np.mean(error**2)
        assert_mean((value - value.mean()) ** 2 - error**2, 0, 0.17 * variance)


def test_error_bars(repeat):
    """The claims hold in the limit, so take many particles: the bias is of order 1 / N."""
    model, n = gaussian(Y[:5], 1), 2000
    mean = fk.exact.kalman(model).means[-1]
    grid = fk.exact.grid(model, np.linspace(-7, 7, 141))
    variance = fk.exact.asymptotic_variances(grid)[-1]
    pick = "r => r.runs.map(run => [run.value, run.error, +run.covers, r.exact])"
    results = repeat("error-bars", {"particles": n, "steps": 5}, pick, 5, Y)
    value, error, covers, shown = results.reshape(4, -1)
    np.testing.assert_allclose(shown, mean)
    assert_mean(value, mean, 0.0015)
    assert_mean(n * error**2, variance, 0.01 * variance)
    np.testing.assert_array_equal(covers, abs(value - mean) <= 1.96 * error)
    assert abs(covers.mean() - 0.95) < 5 * np.sqrt(0.95 * 0.05 / len(covers))


def test_forgetting(repeat):
    pick = """r => [r.gaps[8].exact, ...r.filters.flatMap(
        ({generations}) => [generations[8].mean, generations[8].logEvidence]
    )]"""
    gap, *rest = repeat("forgetting", {"particles": 100, "rho": 0.95, "noise": 3}, pick, 600, Y)
    high, low = (fk.exact.kalman(gaussian(Y[:9], 3, 0.95, 0.3, start)) for start in (3, -3))
    np.testing.assert_allclose(gap, high.means[-1] - low.means[-1])
    for exact, (mean, log_z) in [(high, rest[:2]), (low, rest[2:])]:
        ratio = np.exp(log_z - exact.log_evidence)
        assert_mean(ratio * (mean - exact.means[-1]), 0, 0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sample(2)
def test_wheel(repeat, scheme):
    weights = np.array([0.03, 0.31, 0.08, 0.17, 0.02, 0.21, 0.07, 0.11])
    variance = np.trace(fk.exact.offspring_covariance(weights, scheme))
    pick = f"""r => r.shown.map(draw => [
        r.results.find(s => s.name === "{scheme}").exact, draw.squaredError, ...draw.offspring
    ])"""
    results = repeat("wheel", {"scheme": scheme}, pick, 20, weights.cumsum()[:-1])
    shown, squared_error, *offspring = results.reshape(10, -1)
    np.testing.assert_allclose(shown, variance)
    assert_mean(squared_error, variance, 0.015 * variance)
    for counts, weight in zip(offspring, weights, strict=True):
        assert_mean(counts, 8 * weight, 0.025)


@pytest.mark.parametrize(("width", "t"), [(4, 31), (10, 120)])
def test_doob(repeat, width, t):
    exact = fk.exact.flow(fk.models.KilledWalk(half_width=width, n_steps=t + 1)).evidence
    pick = f"r => [r.survival[{t}]].flatMap(s => [s.counted.value, s.weighted.value, s.exact])"
    counted, weighted, shown = repeat("doob", {"particles": 50, "width": width}, pick, 400)
    np.testing.assert_allclose(shown, exact)
    assert_mean(counted, exact, 0.04 * exact)
    assert_mean(weighted, exact, 0.015 * exact)


@pytest.mark.parametrize(
    ("dragged", "levels"), [((), [3, 5, 7, 9, 11]), ((7, 3, 5, 10, 10), [3, 5, 7, 10])]
)
def test_splitting(repeat, dragged, levels):
    event = fk.models.GamblersRuin(goal=13, p_up=0.3).event()
    exact = fk.exact.splitting(event, levels)
    pick = "r => [r.stages.at(-1)].flatMap(s => [s.value, s.error, r.exactAt(13), r.last])"
    parameters = {"particles": 500, "up": 0.3, "spacing": 2}
    value, error, shown, last = repeat("splitting", parameters, pick, 200, dragged)
    assert last.max() == len(levels)
    np.testing.assert_allclose(shown, exact.probability)
    assert_mean(value / exact.probability, 1, 0.03)
    # The estimated variance has a bias of 1 or 2%.
    assert 500 * np.mean((error / value) ** 2) == pytest.approx(exact.relative_variance, rel=0.06)


@pytest.mark.parametrize(("thickness", "method"), [(4, "analog"), (4, "windows"), (12, "windows")])
@pytest.mark.sample(2)
def test_shield(repeat, thickness, method):
    exact = fk.exact.slab(thickness=thickness, scattering_ratio=0.7).probability
    pick = f"r => r.{method}.map(batch => Playground.average(batch.scores).value)"
    scores = repeat("shield", {"thickness": thickness, "scattering": 0.7, "ratio": 4}, pick, 25)
    assert_mean(scores.ravel(), exact, 0.035 * exact)


@pytest.mark.parametrize("thickness", [4, 20])
def test_the_shield_shows_the_exact_transmission(tab, thickness):
    for ratio in (0.1, 0.5, 0.9):
        exact = fk.exact.slab(thickness=thickness, scattering_ratio=ratio).probability
        shown = tab.evaluate(f"Playground.transmission({thickness}, {ratio})")
        assert shown == pytest.approx(exact, rel=2e-4)


def numbers(text):
    """Read "0.24 ± 0.01" or "(2.4 ± 0.1) × 10⁻⁵". An estimate without an error has error 0."""
    plain = text.translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789"))
    mantissas, _, power = plain.partition("×\N{NO-BREAK SPACE}10")
    value, error, *_ = *re.findall(r"-?[\d.]+", mantissas), 0
    return np.array([value, error], float) * 10.0 ** int(power or 0)


# A row of the table, settings under which its error bar often fails, and changes that mend it.
CAVEATS = {
    "doob": (1, {"width": 10, "particles": 10}, {"particles": 500}),
    "splitting": (0, {"up": 0.3, "spacing": 2, "particles": 10}, {"particles": 500}),
    "shield": (0, {"scattering": 0.7, "ratio": 4, "thickness": 12}, {"thickness": 4}),
    "error-bars": (0, {"particles": 100, "steps": 40}, {"steps": 2}),
    "filter": (1, {"particles": 5, "noise": 0.2}, {"particles": 100, "noise": 1.5}),
}


@pytest.mark.parametrize("name", sampled(CAVEATS, "doob", "splitting"))
def test_an_error_bar_that_fails_has_a_caveat_and_a_sound_one_has_none(each_run, name):
    row, poor, remedy = CAVEATS[name]

    def rates(parameters):
        tables = each_run(name, parameters, TABLE % name, 150)
        marked, estimates, exact = zip(*(table[row] for table in tables), strict=True)
        value, error = np.transpose([numbers(text) for text in estimates])
        far = abs(value - numbers(exact[0])[0]) > 3 * error
        return np.mean(marked), far.mean(), np.mean(far & ~np.array(marked))

    marked, far, far_and_unmarked = rates(poor)
    assert marked > 0.9
    assert far > 0.02
    assert far_and_unmarked < 0.02
    marked, far, _ = rates(poor | remedy)
    assert marked < 0.1
    assert far < 0.05


@pytest.mark.parametrize("sea", sampled([0, 300], 300))
def test_terrain(each_run, repeat, sea):
    settings = {"particles": 1000, "noise": 30, "sea": sea, "dataSet": 2}
    [(y, moves, exact)] = each_run("terrain", settings, "r => [r.y, r.moves, r.exact[15]]", 1)
    waves = [[70, 1.5, 0.4, 0], [60, -0.5, 1.7, 1], [45, 1.1, -1.3, 4], [25, 3, 0.9, 2.5]]
    waves = np.array([*waves, [20, 0.6, 3.3, 5]])

    def log_potential(t, x_prev, x):
        ground = np.maximum(300 + np.sin(x @ waves[:, 1:3].T + waves[:, 3]) @ waves[:, 0], sea)
        return -0.5 * ((y[t] - ground) / 30) ** 2 - np.log(30 * np.sqrt(2 * np.pi))

    flight = fk.Model(
        lambda rng, size: rng.uniform([0.5, 0.5], [6.5, 5.5], (size, 2)),
        lambda rng, t, x: rng.normal(x + moves[t], 0.05),
        log_potential,
        16,
    )
    run = fk.particle_filter(flight, n_particles=100_000, seed=rng_for(20))
    assert_agrees(run.log_evidence, exact["logEvidence"], max_error=0.08)
    assert_agrees(run.mean(), exact["mean"], max_error=0.12)
    pick = "r => [...r.generations[15].mean, r.generations[15].logEvidence]"
    *means, log_z = repeat("terrain", settings, pick, 25)
    ratio = np.exp(log_z - exact["logEvidence"])
    assert_mean(ratio, 1, 0.1)
    for mean, wanted in zip(means, exact["mean"], strict=True):
        assert_mean(ratio * (mean - wanted), 0, 0.1)
