"""The equilibria of a cell from rest to the end of its path, by steps in the load.

A step stops short of where any margin is due to vanish, and counts only if Newton's method stays
among stable shapes and lands where the rates at both ends say that it can. So the steps close in on
a bifurcation or a fold, and shrink to pass through a sharp bend.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lattice_jax.assembly.rounding import contrast
from lattice_jax.elements.deformed import rod_layout
from lattice_jax.model.lattice import Lattice
from lattice_jax.paths.equilibrium import Settled, Shape, at_rest, bent_members, settle
from lattice_jax.paths.margins import MODES, SINGULAR, STRAINED, Outlook, look_ahead
from lattice_jax.runtime.lapack import sequential_on_cpu
from lattice_jax.runtime.pytrees import choose, take
from lattice_jax.solvers.implicit import not_differentiated
from lattice_jax.solvers.status import Status, fail_unless, worst_status
from lattice_jax.solvers.tolerances import EPSILON, TIE

KNOTS = 256
_MOST_ATTEMPTS = 4 * KNOTS
_APPROACH = 0.9  # of the distance to a singular shape
_MOST_TURN, _MOST_STRAIN, _MOST_GROWTH = 0.15, 0.05, 4.0  # in one step
_MOST_LEAP = 1.5  # a step's length over those limits, and over what its two rates allow
# Distances at which the rest is extrapolated. A shape changes as the root of that to a fold.
_AT_BIFURCATION, _AT_FOLD, _AT_STRAIN = 1e-6, 1e-10, 1e-7
_STUCK, _ALL_BUT_THERE = 1e-13, 1e-4  # a step that is no step, and a distance that then serves
_FOLDING = 1.4  # the distance falls as fast as the load rises before a bifurcation; twice at a fold
_STRAINED_MODE = 1e-4  # share of mean strain from which a mode is the cell's snap
_SHARP, _PASSED = 5.0, 0.6  # a bend: tangent over secant rate peaks above this, then falls so far
_MOST_TRUNCATION = 1e-4


class Ending(enum.IntEnum):
    OPEN = 0  # there is no load, or the path was not followed to its end
    PERIODIC = 1
    LIMIT = 2
    STRAIN = 3


class Track(NamedTuple):
    loads: Array  # [knot], ascending; infinite where unused
    shapes: Shape  # [knot, ...]
    last: Array
    outlook: Outlook  # from the last knot
    ending: Array
    bend: Array  # the load of the first sharp bend, or infinity
    status: Array

    @property
    def reached(self) -> Array:
        return self.loads[self.last]

    @property
    def ends(self) -> Array:
        """The load at which each margin vanishes. Only the least is exact."""
        return self.reached + self.outlook.distances

    @property
    def is_tied(self) -> Array:
        ends = jnp.sort(self.ends)
        return ends[1] < ends[0] * (1 + TIE)

    def guess(self, load: Array) -> Shape:
        """On the chord between two knots, which unlike a spline cannot overshoot in a bend."""
        after = jnp.clip((self.loads < load).sum(), 0, self.last)
        before = jnp.maximum(after - 1, 0)
        low, high = self.loads[before], self.loads[after]
        share = jnp.where(high > low, (load - low) / (high - low), 0.0)
        return jax.tree.map(lambda x: x[before] + share * (x[after] - x[before]), self.shapes)


class _Walk(NamedTuple):
    """At the last knot that was accepted."""

    load: Array
    settled: Settled
    outlook: Outlook
    last: Array
    trial: Array
    pace: Array  # how fast the distance to a singular shape falls with the load
    peak: Array  # the greatest tangent over secant rate so far, and its load
    bend: Array
    arrived: Array


def _to_singular(outlook: Outlook) -> Array:
    return outlook.distances[SINGULAR].min()


def _longest_step(lattice: Lattice, rate: Shape) -> Array:
    space = lattice.space
    is_turn = np.tile(~space.is_translation, len(lattice.nodes))[space.dimension :]
    turns = jnp.append(
        rate.cell[: -space.strains][is_turn],
        rate.inner.at[:, rod_layout(space).bubbles : rod_layout(space).inner].set(0),
    )
    strain = (
        jnp.minimum(_MOST_STRAIN, lattice.max_strain) / jnp.abs(rate.strain(lattice.space)).max()
    )
    return jnp.minimum(_MOST_TURN / jnp.abs(turns).max(), strain)


def _advanced(lattice: Lattice, old: _Walk, new: Settled, outlook: Outlook, until: Any) -> _Walk:
    load, step = old.trial, old.trial - old.load
    singular, to_strain = _to_singular(outlook), outlook.distances[STRAINED].min()
    pace = jnp.nan_to_num((_to_singular(old.outlook) - singular) / step, nan=1, posinf=1, neginf=1)
    # Very unequal stiffnesses leave a small eigenvalue fewer digits.
    near = jnp.clip(100 * EPSILON * contrast(lattice), _AT_BIFURCATION, _ALL_BUT_THERE)
    near *= jnp.where(pace > _FOLDING, _AT_FOLD / _AT_BIFURCATION, 1.0)
    is_within = to_strain >= -_AT_STRAIN * load
    arrived = is_within & ((singular < near * load) | (to_strain < _AT_STRAIN * load))
    ahead = jnp.minimum(_APPROACH * singular / jnp.clip(pace, 1, 2), to_strain)
    ahead = jnp.minimum(ahead, _longest_step(lattice, new.rate))
    ahead = jnp.minimum(ahead, jnp.where(step > 0, _MOST_GROWTH * step, jnp.inf))
    trial = jnp.minimum(load + jnp.maximum(ahead, -_APPROACH * jnp.abs(step)), until)
    arrived |= (is_within & (load >= until)) | jnp.isinf(trial)
    haste = load * jnp.linalg.norm(new.rate.cell) / jnp.linalg.norm(new.shape.cell)
    has_bent = (old.peak[0] > _SHARP) & (haste < _PASSED * old.peak[0]) & jnp.isinf(old.bend)
    peak = jnp.where(haste > old.peak[0], jnp.stack([haste, load]), old.peak)
    bend = jnp.where(has_bent, old.peak[1], old.bend)
    # A step back from beyond the greatest strain replaces its knot.
    last = old.last + (step >= 0)
    return _Walk(load, new, outlook, last, trial, pace, peak, bend, arrived)


def _ending(lattice: Lattice, walk: _Walk) -> tuple[Outlook, Array]:
    distances = walk.outlook.distances
    # Before a double root of a rod's determinant the pace is a half.
    distances = distances.at[SINGULAR].divide(jnp.clip(walk.pace, 0.5, 2))
    first, strained = jnp.argmin(distances), walk.outlook.watch.modes[-lattice.space.strains :, 0]
    snaps = (first < MODES) & ((walk.pace > _FOLDING) | (abs(strained).max() > _STRAINED_MODE))
    ending = jnp.select(
        [~(distances[first] < _ALL_BUT_THERE * walk.load), first > MODES, snaps],
        [Ending.OPEN, Ending.STRAIN, Ending.LIMIT],
        Ending.PERIODIC,
    )
    return walk.outlook._replace(distances=distances), ending


@not_differentiated
@sequential_on_cpu
@jax.jit
def track(lattice: Lattice, until: Any) -> Track:
    """For a lattice in its own units, and no further than the multiplier `until`."""
    State = tuple[_Walk, Array, Shape, Array]

    def attempt(state: State) -> State:
        walk, loads, shapes, attempts = state
        (shape, rate), step = walk.settled, walk.trial - walk.load
        guess = shape.plus(rate, step)
        guess = guess._replace(grading=bent_members(lattice, guess).needed_grading())
        new = settle(lattice, walk.trial, guess)
        outlook = look_ahead(lattice, new)
        fastest = jnp.maximum(*(jnp.linalg.norm(x.cell) for x in (rate, new.rate)))
        moved = jnp.linalg.norm(new.shape.cell - shape.cell)
        is_continuous = moved <= _MOST_LEAP * jnp.abs(step) * fastest + _AT_FOLD
        is_continuous &= _longest_step(lattice, new.shape.plus(shape, -1.0)) >= 1 / _MOST_LEAP
        walk = choose(
            outlook.is_stable & is_continuous,
            _advanced(lattice, walk, new, outlook, until),
            walk._replace(trial=walk.load + step / 2),
        )
        shapes = jax.tree.map(lambda a, b: a.at[walk.last].set(b), shapes, walk.settled.shape)
        return walk, loads.at[walk.last].set(walk.load), shapes, attempts + 1

    def goes_on(state: State) -> Array:
        walk, attempts = state[0], state[3]
        can_move = (attempts == 0) | (jnp.abs(walk.trial - walk.load) > _STUCK * walk.load)
        return ~walk.arrived & can_move & (walk.last < KNOTS - 1) & (attempts < _MOST_ATTEMPTS)

    rest, zero, never = at_rest(lattice), jnp.zeros(()), jnp.full((), jnp.inf, float)
    settled = Settled(rest, rest)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look_ahead, lattice, settled))
    start = _Walk(
        zero, settled, blank, jnp.array(-1), zero, zero, jnp.zeros(2), never, jnp.array(False)
    )
    table = take(jax.tree.map(lambda x: x[None], rest), np.zeros(KNOTS, int))
    walk, loads, shapes, _ = lax.while_loop(
        goes_on, attempt, (start, jnp.full(KNOTS, never), table, jnp.array(0))
    )
    outlook, ending = _ending(lattice, walk)
    status = worst_status(
        fail_unless(walk.arrived | (ending != Ending.OPEN), Status.STEP_LIMIT),
        fail_unless(outlook.truncation <= _MOST_TRUNCATION, Status.UNRESOLVED),
        fail_unless(walk.last >= 0, Status.MECHANISM),
    )
    loads = loads.at[0].set(0.0).at[-1].set(jnp.where(walk.last < 0, never, loads[-1]))
    return Track(loads, shapes, jnp.maximum(walk.last, 0), outlook, ending, walk.bend, status)
