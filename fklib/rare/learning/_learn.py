"""The committor of a rare event, learned from the chain's moves between the cells of a mesh."""

import pickle
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fklib._core import calls
from fklib._core.inputs import as_count
from fklib._core.progress import Bar
from fklib._core.report import Report
from fklib._core.trust import trusted
from fklib._core.types import Array, Floats, Indices, Rng, Seed
from fklib.errors import InputError, LimitError
from fklib.estimate import Caveat, joined
from fklib.kernels.generator import quick_rng
from fklib.model import Chain, MarkovChain, RareEvent, has_arrived, require_event
from fklib.rare.learning._doubts import log_variances, too_coarse, unexplored
from fklib.rare.learning._mesh import Census, Mesh, Tabulated
from fklib.rare.splitting import departures
from fklib.rare.windows import MAX_PARTICLES, MAX_STEPS, Explorer, Window, ends_of

# Each round's particles in a cell, as a share of n_particles. The last two are for need.
_ROUNDS, _USUAL_ROUNDS = (0.2, 1, 1, 4, 16), 3
_AIM = 0.25  # For the standard deviation of the log committor at the start.
_TRIAL_STARTS = 1000


@trusted
@dataclass(frozen=True)
class _Arrived:
    """The target of an event that was given by a level."""

    event: RareEvent

    def __call__(self, x: Array) -> Array:
        return has_arrived(self.event, None, np.asarray(x))


@trusted
@dataclass(frozen=True)
class _Reciprocal:
    """A constant divided by a function."""

    constant: float
    function: Tabulated

    @property
    def caveat(self) -> Caveat | None:
        return self.function.caveat

    def __call__(self, *time_and_state: ArrayLike) -> Floats:
        return self.constant / self.function(*time_and_state)


@dataclass(frozen=True, repr=False, eq=False)
class LearnedImportance(Report):
    """What `learn_importance` has found. It tunes a later run, and estimates nothing.

    `fklib.display.plot_importance` draws it.

    Attributes
    ----------
    event : RareEvent
        The same event, whose ``importance`` is the learned committor. Its logarithm is
        interpolated between the cells, and an unvisited cell takes the value of the nearest.
    mesh : Mesh
        The mesh.
    committor : ndarray
        The chance of success from each cell, in the mesh's shape; NaN where no particle went. With
        a deadline, the first axis is time. It is noisy, and biased unless every cell is one state.
    visits : ndarray
        The mean number of steps that a successful path takes from each cell. It shows the routes.
    n_moves : ndarray of int
        How many steps from each cell were simulated.
    n_transitions : int
        The cost, in steps of one particle.
    caveat : Caveat or None
        Says where the mesh is too coarse, or too little explored. Estimates that are made with
        `event` or `window` repeat it.
    """

    event: RareEvent
    mesh: Mesh
    committor: Floats
    visits: Floats
    n_moves: Indices
    n_transitions: int
    caveat: Caveat | None
    _total: float = field(kw_only=True)

    def __getstate__(self) -> dict[str, object]:
        import cloudpickle

        return vars(self) | {"event": cloudpickle.dumps(self.event)}  # It may hold lambdas.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"event": pickle.loads(state["event"])})

    @property
    def importance(self) -> Tabulated:
        """The learned function ``x -> q(x)``, or with a deadline ``(t, x) -> q(t, x)``."""
        assert isinstance(self.event.importance, Tabulated)
        return self.event.importance

    def window(self, *, ratio: float = 2.0) -> Window:
        """Return a window of width `ratio`, with a target inversely proportional to `importance`.

        It is for ``weight_windows(event, window, ...)``. The target is about 1 at the start.
        """
        target = _Reciprocal(self._total, self.importance)
        return Window(target, ratio=ratio, time_dependent=self.event.time_dependent)

    def _table(self) -> tuple[dict[object, object], object]:
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in self.mesh.edges]
        axes = np.meshgrid(*middles, indexing="ij")
        columns: dict[str, Array] = {f"axis {j}": each for j, each in enumerate(axes)}
        columns["committor"] = self.committor[0] if self.event.time_dependent else self.committor
        columns |= {"visits": self.visits, "n_moves": self.n_moves}
        return {name: each.ravel() for name, each in columns.items()}, None

    def _rows(self) -> dict[str, object]:
        rows: dict[str, object] = {
            "cells visited": f"{np.count_nonzero(self.n_moves):,} of {self.n_moves.size:,}",
            "committor at the start": f"roughly {self._total:.0e}",
            "particle-steps": f"{self.n_transitions:,}",
        }
        return rows | ({"caveat": self.caveat} if self.caveat else {})


@trusted
def _one_of(states: Array, rng: Rng, size: int) -> Array:
    return states[rng.integers(len(states), size=size)]


def _from_outside(event: RareEvent, rng: Rng, max_steps: int) -> tuple[MarkovChain, int]:
    """Return the chain, restarted where it leaves home if it starts there, and the steps taken."""
    x = calls.sample_initial(event.chain, rng, _TRIAL_STARTS)
    alive = x[~calls.flags(event.killed, "killed", 0, x)]
    if len(alive) and has_arrived(event, 0, alive).all():
        raise InputError("every particle starts in the target or is killed, so nothing is to learn")
    if len(alive):
        return event.chain, 0
    if event.deadline is not None:
        raise InputError("every particle starts in the killed set: start outside it")
    states, n_transitions = departures(event, _TRIAL_STARTS, rng, max_steps)
    return Chain(partial(_one_of, states), event.chain.sample_transition), n_transitions


def learn_importance(
    event: RareEvent,
    mesh: Mesh,
    *,
    n_particles: int = 100,
    max_particles: int = MAX_PARTICLES,
    max_steps: int = MAX_STEPS,
    seed: Seed = None,
) -> LearnedImportance:
    """Learn the best importance function of an event, its committor, from simulation alone.

    A first round fills every cell that it reaches, however faintly, with particles, which then
    reach the next. Their weighted moves define a Markov chain on the cells, whose committor is
    found by linear algebra. Two more rounds improve it, and spend less where the solution so far
    shows that successful paths do not go. If it is still too noisy, up to two larger ones follow.

    The result serves the splitting functions and `transition_rate` through its ``event``, and
    `weight_windows` through its ``window()``. They stay unbiased, however poor the function is.

    Parameters
    ----------
    event : RareEvent
        It needs no importance function. If the chain starts in the killed set, as it may for
        `transition_rate`, the rounds start where it leaves that set. With a deadline the learned
        function depends on time. Moves at all times are pooled, so if the chain itself changes
        much with time, put the time in the state and on the mesh.
    mesh : Mesh
        It should cover the way from the start to the target, by every route. Let the committor
        change by a factor of about 2 to 10 from cell to cell. Every slow variable that affects the
        chance of success needs an axis.
    n_particles : int, optional
        The most particles to keep in a cell in a usual round, in which about ten times as many
        pass through it. The first round has a fifth as many, and the larger ones 4 and 16 times.
    max_particles, max_steps : int, optional
        The population and the time beyond which a round stops with a `LimitError`.
    seed : int, SeedSequence or Generator, optional
        The source of randomness.

    Returns
    -------
    LearnedImportance
        With the new ``event``, the ``committor``, the cost, and any ``caveat``.

    Raises
    ------
    LimitError
        If no particle reaches the target.

    Examples
    --------
    >>> queues = fk.models.TandemQueues(level=15)
    >>> event = fk.RareEvent(queues, target=queues.target, killed=queues.killed)
    >>> learned = fk.learn_importance(event, fk.Mesh(range(41), range(16)), seed=1)
    >>> estimate = fk.adaptive_splitting(learned.event, n_particles=4000, seed=2).probability
    >>> abs(estimate.value - 5.5879e-9) < 4 * estimate.std_error
    True
    """
    require_event(event)
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as fk.Mesh(x_edges, y_edges), not {mesh!r}")
    n, rng = as_count(n_particles, "n_particles"), quick_rng(seed, "learn_importance")
    killed, arrived = ends_of(event)
    chain, n_at_home = _from_outside(event, rng, as_count(max_steps, "max_steps"))
    census = Census(mesh)
    explorer = Explorer(
        chain,
        census.cells,
        int(np.prod(mesh.shape)),
        {"exit_tally": arrived},
        horizon=event.deadline,
        killed=killed,
        factor=None,
        max_particles=max_particles,
        max_steps=max_steps,
        seed=rng,
    )
    solved = None
    with Bar(None, "steps") as bar:
        for k, share in enumerate(_ROUNDS, 1):
            solved = explorer.explore(max(round(share * n), 1), bar, solved)
            if k >= _USUAL_ROUNDS and solved.total > 0 and log_variances(solved).sum() < _AIM**2:
                break
    assert solved is not None
    n_moves = explorer.coarse.n_moves.reshape(mesh.shape)
    if not solved.total > 0:
        raise LimitError(
            f"no particle reached the target, after {np.count_nonzero(n_moves):,} of the mesh's "
            f"{n_moves.size:,} cells were visited: extend the mesh to the target, use finer cells "
            "on the way there or raise n_particles, and check that the event is possible"
        )
    committor = np.minimum(solved.adjoint, 1.0)
    caveat = joined(too_coarse(solved, mesh, census.divisible()), unexplored(solved, mesh))
    learned = replace(
        event,
        target=event.target or _Arrived(event),
        importance=Tabulated(mesh, census.nodes(), np.atleast_2d(committor), caveat),
        level=np.inf,
        time_dependent=event.deadline is not None,
    )
    return LearnedImportance(
        learned,
        mesh,
        committor.reshape(*committor.shape[:-1], *mesh.shape),
        (solved.visits * solved.worth / solved.total).reshape(mesh.shape),
        n_moves,
        explorer.steps.n_transitions + n_at_home,
        caveat,
        _total=solved.total,
    )
