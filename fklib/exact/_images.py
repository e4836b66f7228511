"""The exact filter for a target in noisy images."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fklib._core.calls import read_only
from fklib._core.inheritance import require_built_in
from fklib._core.memory import require_memory
from fklib._core.types import Floats
from fklib.errors import InputError
from fklib.exact._flow import Solution


class ImageModel(Protocol):
    """The attributes of `fklib.models.NoisyImages` that define it."""

    y: Floats
    start: tuple[int, int] | None
    p_background: float
    p_target: float


@dataclass(frozen=True, repr=False, eq=False)
class ImageFlow(Solution):
    """The exact law of a target's position, given the images so far.

    Attributes
    ----------
    probabilities : ndarray
        The chance of each pixel, indexed by time, row and column. What a picture lacks of 1 is the
        chance that the target is outside it.
    means : ndarray
        The mean (row, column) at each time, over the whole plane.
    log_evidence_by_time : ndarray
        log p(y_0, ..., y_t) for each t.
    """

    probabilities: Floats
    means: Floats
    log_evidence_by_time: Floats


def _spread(law: Floats) -> Floats:
    """Take one step of the walk, on a grid that is one pixel wider all round."""
    wider, quarter = np.zeros(np.add(law.shape, 2)), law / 4
    wider[:-2, 1:-1] = quarter
    wider[2:, 1:-1] += quarter
    wider[1:-1, :-2] += quarter
    wider[1:-1, 2:] += quarter
    return wider


def image_flow(model: ImageModel) -> ImageFlow:
    """Filter a `fklib.models.NoisyImages` model exactly, by the forward recursion.

    The grid grows with time so as to hold every position that the target can reach, inside the
    picture or not. Step t costs O((rows + 2t)(columns + 2t)).

    Returns
    -------
    ImageFlow
        The laws, their means and the evidence at every time.

    Examples
    --------
    >>> fk.exact.image_flow(fk.models.NoisyImages([[[1, 0]]])).probabilities * 82
    array([[[81.,  1.]]])
    """
    if not all(hasattr(model, name) for name in ImageModel.__annotations__):
        raise InputError(f"model must be a NoisyImages model, not {type(model).__name__}")
    require_built_in(model, "image_flow")
    if len(model.y) == 0:
        raise InputError("model has no images to filter: give it data")
    n_steps, height, width = model.y.shape
    needed = model.y.nbytes + 24 * (height + 2 * n_steps) * (width + 2 * n_steps)
    require_memory(needed, f"Filtering {n_steps:,} images exactly", "use fewer")
    law = np.full((height, width), 1 / (height * width) if model.start is None else 0.0)
    if model.start is not None:
        law[model.start] = 1.0
    p0, p1 = model.p_background, model.p_target
    # The chance that a pixel reads 0, reads 1 or, if it is unobserved, reads anything.
    background, target = np.array([p0, 1 - p0, 1.0]), np.array([1 - p1, p1, 1.0])
    pictures, means, gains = np.empty(model.y.shape), np.empty((n_steps, 2)), np.empty(n_steps)
    for t, image in enumerate(model.y):
        law = _spread(law) if t else law
        picture = law[t : t + height, t : t + width]
        readings = np.where(np.isnan(image), 2, image).astype(np.intp)
        picture *= (target / background)[readings]
        total = law.sum()
        law /= total
        gains[t] = np.log(total) + np.log(background)[readings].sum()
        pictures[t] = picture
        marginals = law.sum(axis=1), law.sum(axis=0)
        means[t] = [marginal @ (np.arange(len(marginal)) - t) for marginal in marginals]
    return ImageFlow(read_only(pictures), read_only(means), read_only(gains.cumsum()))
