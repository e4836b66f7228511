"""Twists as the checkpoints of format 1 hold them: a list, with one record for each time."""

from typing import Any, NamedTuple

import numpy as np

from fklib._core.types import Floats
from fklib.storage import known_as


class Twist(NamedTuple):
    """With u = m - centre: z = u @ gain + shift + noise @ root, and log f."""

    centre: Floats
    gain: Floats
    shift: Floats
    root: Floats
    log_det: float
    curvature: Floats
    slope: Floats


def _as_table(twists: list[Twist]) -> tuple[Floats, int]:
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


class Tuning:
    """Stands in for the settings of PMMH, whose last field is any such list."""

    def __new__(cls, *fields: Any) -> Any:
        """Return the present class's instance."""
        tuning, twists = map(known_as, ("Tuning", "Twists"))
        return tuning(*fields[:-1], fields[-1] and twists(*_as_table(fields[-1])))  # type: ignore[operator]
