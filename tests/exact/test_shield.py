import numpy as np
import pytest
from scipy.integrate import quad

import fklib as fk
from fklib.exact._shield import rough_committor
from tests.support import rng_for


def random_layout():
    rng = rng_for(1)
    return {
        "cross_section": rng.choice([0.0, 0.4, 1.0], (4, 6)),
        "source": rng.random((4, 6)),
        "scattering_ratio": rng.uniform(0, 0.8, (4, 6)),
    }


def test_every_particle_escapes_or_is_absorbed():
    layout = random_layout()
    solution = fk.exact.shield(**layout, cell_size=1.5, n_directions=16)
    absorption = layout["cross_section"] * (1 - layout["scattering_ratio"])
    absorbed = 1.5**2 * np.sum(absorption * solution.flux)
    assert solution.probability + absorbed == pytest.approx(1, abs=1e-5)


def test_a_large_shield_that_hardly_absorbs():
    """A particle collides thousands of times, too often to follow one collision a sweep."""
    wall, ratio = np.ones((21, 21)), 0.9999
    options = {"scattering_ratio": ratio, "cell_size": 2.5, "degree": 2, "n_directions": 8}
    solution = fk.exact.shield(cross_section=wall, source=np.pad([[1.0]], 10), **options)
    absorbed = 2.5**2 * (1 - ratio) * solution.flux.sum()
    assert absorbed > 0.03
    assert solution.probability + absorbed == pytest.approx(1, abs=1e-4)


def test_deep_penetration_of_a_pure_absorber():
    # The source is the centre of a 25 by 25 grid, so every side is 24 to 26 mean free paths away.
    source = np.pad([[1.0]], 12)
    solution = fk.exact.shield(
        cross_section=np.ones((25, 25)), source=source, scattering_ratio=0, cell_size=2, degree=4
    )

    def uncollided(angle):
        return np.cos(angle) * np.exp(-24 / np.cos(angle)) * -np.expm1(-2 / np.cos(angle)) / 2

    exact = 4 * quad(uncollided, -np.pi / 4, np.pi / 4, epsabs=0)[0] / (2 * np.pi)
    assert solution.probability == pytest.approx(exact, rel=1e-4, abs=0)
    points = 12 + (np.arange(20) + 0.5) / 20
    x, y, along = np.meshgrid(points, points, (np.arange(25 * 20) + 0.5) / 20)
    distance = np.hypot(along - x, y)
    current = (np.exp(-2 * distance) * y / distance**2 / (2 * np.pi)).mean(axis=(0, 1))
    faces = np.tile(current.reshape(25, 20).mean(axis=1), 4)
    np.testing.assert_allclose(solution.exits, faces, rtol=0.01)


def test_a_quarter_turn_moves_the_exits_along_by_one_side():
    layout = random_layout()
    turned = {name: np.rot90(array, -1) for name, array in layout.items()}  # Rows count upwards.
    before, after = (fk.exact.shield(**maps, n_directions=16).exits for maps in (layout, turned))
    np.testing.assert_allclose(after, np.roll(before, 4), rtol=1e-9, atol=1e-14)


def test_the_adjoint_gives_the_forward_probability():
    layout = random_layout()
    committor = rough_committor(layout["cross_section"], layout["scattering_ratio"], 512)
    adjoint = np.average(committor.mean(axis=2), weights=layout["source"])
    assert adjoint == pytest.approx(fk.exact.shield(**layout).probability, rel=0.02)


def test_the_dark_face_beside_a_duct_against_straight_rays():
    cross_section, source = np.full((5, 8), 2.0), np.zeros((5, 8))
    cross_section[2], source[2, 0] = 0, 1
    found = fk.exact.shield(cross_section=cross_section, source=source, scattering_ratio=0)
    points = (np.arange(20) + 0.5) / 20
    x, height, depth = np.meshgrid(points, points, (np.arange(2000) + 0.5) / 2000)
    distance = np.hypot(8 - x, height + depth)
    survival = np.exp(-2 * distance * depth / (height + depth))
    exact = np.mean(survival * (8 - x) / distance**2) / (2 * np.pi)
    assert found.exits[9] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cross_section": -np.ones((4, 6))}, "non-negative"),
        ({"cross_section": np.ones(4)}, "matrix"),
        ({"source": np.ones((6, 4))}, "source has shape"),
        ({"source": np.zeros((4, 6))}, "zero everywhere"),
        ({"scattering_ratio": 1.0}, "less than 1"),
        ({"scattering_ratio": np.zeros(6)}, "one number"),
        ({"cell_size": 0}, "cell_size"),
        ({"n_directions": 30}, "multiple of 4"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.exact.shield(**random_layout() | change)


def test_limits():
    with pytest.raises(fk.LimitError, match="memory"):
        fk.exact.shield(**random_layout(), degree=10_000)
    with pytest.raises(fk.LimitError, match="so thick"):
        fk.exact.shield(cross_section=[[1e6]], source=[[1]], scattering_ratio=1 - 1e-9, degree=0)
