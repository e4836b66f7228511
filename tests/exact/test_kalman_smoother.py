"""The Kalman smoother, against conditioning the whole Gaussian path at once."""

import numpy as np
import pytest

import fklib as fk
from tests.support import unit_noise_model

Y = np.array([[np.nan, 0.4], [1.0, -0.3], [np.nan, np.nan], [0.2, np.nan]])
A, H = np.array([[0.9, 0.5], [-0.1, 0.8]]), np.array([[1.0, 0.2], [0.0, 0.7]])
R = np.array([[0.5, 0.1], [0.1, 0.3]])


def plane(q, p, units=(1.0, 1.0)):
    s = np.diag(units)
    return fk.models.LinearGaussian(
        Y,
        transition=s @ A @ np.linalg.inv(s),
        transition_cov=s @ q @ s,
        observation=H @ np.linalg.inv(s),
        observation_cov=R,
        initial_mean=s @ [1.0, -1.0],
        initial_cov=s @ p @ s,
    )


@pytest.mark.parametrize(
    ("q", "p"),
    [(R, np.eye(2)), (np.diag([0.0, 1.0]), np.zeros((2, 2))), (np.zeros((2, 2)), np.ones((2, 2)))],
)
def test_against_the_joint_law(q, p):
    n = len(Y)
    spread = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), A))
    shocks = np.kron(np.eye(n), q)
    shocks[:2, :2] = p
    mean, cov = spread[:, :2] @ [1.0, -1.0], spread @ shocks @ spread.T
    seen = ~np.isnan(Y.ravel())
    design, noise = np.kron(np.eye(n), H)[seen], np.kron(np.eye(n), R)[np.ix_(seen, seen)]
    gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T + noise)
    mean = mean + gain @ (Y.ravel()[seen] - design @ mean)
    blocks, t = (cov - gain @ design @ cov).reshape(n, 2, n, 2), np.arange(n)

    result = fk.exact.kalman_smoother(plane(q, p))
    np.testing.assert_allclose(result.means.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(result.covariances, blocks[t, :, t], atol=1e-9)
    np.testing.assert_allclose(result.lag_covariances, blocks[t[:-1], :, t[1:]], atol=1e-9)


def test_units_do_not_matter():
    units = np.array([1e6, 1e-6])
    plain, scaled = (fk.exact.kalman_smoother(plane(R, R, u)) for u in ((1, 1), units))
    np.testing.assert_allclose(scaled.means / units, plain.means, rtol=1e-8)


@pytest.mark.parametrize("y", [[0.7], [0.5, np.nan, -1.0]])
def test_a_scalar_model_matches_the_grid(y):
    model = unit_noise_model(y)
    result = fk.exact.kalman_smoother(model)
    law = fk.exact.path_law(fk.exact.grid(model, np.linspace(-12, 12, 80)))
    np.testing.assert_allclose(result.means, law.means(), atol=1e-9)
    np.testing.assert_allclose(result.covariances + result.means**2, law.means(np.square))
    assert result.lag_covariances.shape == (len(y) - 1,)
