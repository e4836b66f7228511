"""Why an error bar may not be believed: a sentence for people, and its kinds for code."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

import numpy as np

from fklib._core.types import Array

#: They concern one run's error bar and not its value, so the spread between runs cures them.
OF_THE_BAR = frozenset({"no_score", "no_spread", "few_families", "noisy_error", "short_lag"})
#: They raise a false alarm now and then, and among many runs they are sure to.
SIGNS = frozenset({"collapse", "heavy_tail", "leaps", "slow_forgetting", "wrong_route"})


class Caveat(str):
    """The sign of trouble that a run showed. It is a string, and also says what kind it is.

    Attributes
    ----------
    kinds : frozenset of str
        Test these, and not the wording, which may change. A string of your own is ``"other"``.
    facts : dict
        The figures in the sentence, such as ``time`` or ``r_hat``.

    Examples
    --------
    >>> fk.Estimate.from_samples([0, 0, 0]).caveat.kinds
    frozenset({'no_score'})
    """

    kinds: frozenset[str] = frozenset({"other"})
    facts: Mapping[str, object] = MappingProxyType({})
    _entries: Array | None = None  # In an array of estimates: each entry's own caveat, or None.

    def __new__(cls, text: str, *kinds: str, **facts: object) -> Self:
        """Make one from its sentence, its kinds and its facts."""
        caveat = super().__new__(cls, text)
        if kinds:
            caveat.kinds, caveat.facts = frozenset(kinds), facts
        return caveat

    def reworded(self, text: str) -> "Caveat":
        """Return the same caveat in another sentence."""
        return Caveat(text, *self.kinds, **self.facts)


HEAVY_TAIL = Caveat(
    "the largest terms have a heavy tail, so rarer and larger ones were probably missed: use "
    "many more particles, or a proposal or importance function that reaches them",
    "heavy_tail",
)


def as_caveat(text: str | None) -> Caveat | None:
    """Give a plain string the kind "other"."""
    return text if text is None or isinstance(text, Caveat) else Caveat(text)


def joined(*caveats: str | None) -> Caveat | None:
    """Make one caveat of all that are not None."""
    if not any(caveats):
        return None
    found = [each for each in map(as_caveat, dict.fromkeys(caveats)) if each]
    if len(found) < 2:
        return next(iter(found), None)
    facts = {name: fact for each in found for name, fact in each.facts.items()}
    return Caveat("; ".join(found), *_kinds_of(found), **facts)


def _kinds_of(caveats: Iterable[str]) -> frozenset[str]:
    return frozenset().union(*(getattr(each, "kinds", Caveat.kinds) for each in set(caveats)))


def of_entries(entries: object) -> Caveat | None:
    """Sum up an array of caveats, one for each entry of an estimate."""
    each = np.asarray(entries, object)
    doubtful = each.ravel().nonzero()[0]
    if not doubtful.size or each.size == 1:
        return as_caveat(each.item()) if doubtful.size else None
    index = ", ".join(map(str, np.unravel_index(doubtful[0], each.shape)))
    text = (
        f"in {doubtful.size} of {each.size} entries, first at [{index}], {each.flat[doubtful[0]]}"
    )
    caveat = Caveat(text, *_kinds_of(each.flat[doubtful]), n_entries=doubtful.size)
    caveat._entries = each
    return caveat


def everywhere(caveat: str | None, shape: tuple[int, ...]) -> Array:
    """Fill an array with one caveat. NumPy's own ways would reduce it to its text."""
    entries = np.empty(shape, object)
    entries.fill(caveat)
    return entries


def first_that_applies(signs: Mapping[Caveat, Array | bool], shape: tuple[int, ...]) -> Array:
    """Give each entry the first of the caveats that is seen there, or None."""
    entries = everywhere(None, shape)
    for caveat, seen in reversed(list(signs.items())):
        if np.count_nonzero(seen):
            np.copyto(entries, everywhere(caveat, ()), where=seen)
    return entries
