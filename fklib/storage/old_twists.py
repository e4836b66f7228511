"""Twists as the checkpoints of format 1 hold them: a list, with one record for each time."""

from typing import NamedTuple

import numpy as np

from fklib._core.types import Floats


class Twist(NamedTuple):
    """With u = m - centre: z = u @ gain + shift + noise @ root, and log f."""

    centre: Floats
    gain: Floats
    shift: Floats
    root: Floats
    log_det: float
    curvature: Floats
    slope: Floats


def as_table(twists: list[Twist]) -> tuple[Floats, int]:
    """Return the rows of `fklib.kernels.twisting`, and the number of normals that they steer."""
    k, rows = max(1, *(len(each.root) for each in twists)), []
    for each in twists:
        own, root = len(each.root), np.eye(k)
        root[:own, :own] = each.root
        gain = np.pad(np.vstack([each.gain, each.shift]), [(0, 0), (0, k - own)])
        parts = (
            each.centre,
            each.curvature,
            each.slope,
            gain,
            root,
            np.linalg.inv(root),
            each.log_det,
        )
        rows.append(np.concatenate(parts, axis=None))
    return np.array(rows), k
